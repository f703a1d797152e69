#pragma once

#include <vector>

#include "codegen/interface.hpp"

namespace flexplore::detail::codegen {

/// CasADi's external-function interface to each: `@_casadi_WHAT` and `@_casadi_WHAT_with`, with
/// their first and second derivatives in x and u.
std::string write_casadi(const std::vector<Offered>& functions);

}  // namespace flexplore::detail::codegen
