#pragma once

#include "codegen/function.hpp"

namespace flexplore::detail::codegen {

/// A period has so many equal steps, of the function with this name.
struct Substeps {
  std::string field = "rate";
  int count = 1;
};

/// step_at, step_slopes and step_twice, from those of the field, whose stack is not counted.
Code write_stepper(const Timing& timing, int states, int inputs, Numbers& numbers,
                   const Substeps& substeps);

}  // namespace flexplore::detail::codegen
