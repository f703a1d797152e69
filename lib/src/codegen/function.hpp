#pragma once

#include <string>

#include "codegen/numbers.hpp"

namespace flexplore::detail::codegen {

struct Code {
  std::string text;
  double reals = 0;  ///< that its arrays take on the stack
};

/// A graph as `@_WHAT` and `@_WHAT_jacobian`, and as `WHAT_slopes(x, u, y, slopes)`, whose
/// Jacobian has a row of NZ entries for each output.
Code write_function(const std::string& what, const Graph& graph, int states, Numbers& numbers);

/// `@_WHAT_jacobian`, from a `WHAT_slopes` with this many outputs.
Code write_jacobian(const std::string& what, int outputs, int columns);

}  // namespace flexplore::detail::codegen
