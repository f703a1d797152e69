#pragma once

#include <string>
#include <vector>

namespace flexplore::detail::codegen {

/// One of the exported functions: `@_WHAT`, whose result has this name and this many values.
struct Offered {
  std::string what, result;
  int size;
};

/// CasADi's external-function interface to each: `@_casadi_WHAT`, and its Jacobian.
std::string write_casadi(const std::vector<Offered>& functions);

}  // namespace flexplore::detail::codegen
