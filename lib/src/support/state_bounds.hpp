#pragma once

#include <algorithm>
#include <cmath>

#include "flexplore/options.hpp"

namespace flexplore::detail {

inline bool has_state_bounds(const Limits& limits) {
  const auto finite = [](double bound) { return std::isfinite(bound); };
  return std::ranges::any_of(limits.state_min, finite) ||
         std::ranges::any_of(limits.state_max, finite);
}

}  // namespace flexplore::detail
