#pragma once

#include <string>

#include "codegen/numbers.hpp"

namespace flexplore::detail::codegen {

struct Code {
  std::string text;
  double reals = 0;  ///< that its arrays take on the stack
};

/// The graph as the static functions WHAT_at, WHAT_slopes and WHAT_twice.
Code write_function(const std::string& what, const Graph& graph, int states, Numbers& numbers);

}  // namespace flexplore::detail::codegen
