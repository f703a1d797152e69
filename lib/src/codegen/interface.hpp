#pragma once

#include "codegen/function.hpp"

namespace flexplore::detail::codegen {

/// One of the exported functions: `@_WHAT`, whose result has this name and this many values.
struct Offered {
  std::string what, result;
  int size;
};

/// Its lines in the header: the value, the Jacobian and the Hessian, each with the exported
/// parameters and with the caller's.
std::string declare_interface(const Offered& function);
/// Their definitions, from WHAT_at, WHAT_slopes and WHAT_twice, whose stack is not counted.
Code write_interface(const Offered& function, int states, int inputs);

}  // namespace flexplore::detail::codegen
