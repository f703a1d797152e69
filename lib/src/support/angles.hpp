#pragma once

#include <cmath>
#include <numbers>

namespace flexplore::detail {

/// The same angle, between -pi and pi.
inline double wrapped(double angle) { return std::remainder(angle, 2 * std::numbers::pi); }

}  // namespace flexplore::detail
