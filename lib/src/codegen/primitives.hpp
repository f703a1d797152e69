#pragma once

#include <string>
#include <string_view>

#include "compiled/graph.hpp"

namespace flexplore::detail::codegen {

/// A primitive of compiled/operators-inl.hpp as C. The blanks are the operands `a` and `b`, the
/// result `y`, the coefficients `p` and `q`, and a `table` with its length. An empty slope is zero.
struct Formula {
  std::string_view value, by_a{}, by_b{};
};
Formula formula_of(Op op);

/// Its second derivatives, with the same blanks.
struct Curvature {
  std::string_view by_a_a{}, by_a_b{}, by_b_b{};
};
Curvature curvature_of(Op op);

/// The definitions of the helpers that this code calls.
std::string helpers_for(const std::string& code);

}  // namespace flexplore::detail::codegen
