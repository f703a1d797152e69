#pragma once

namespace flexplore::detail {

/// Half of a normal distribution's 95% interval, in standard errors.
constexpr double kNormal95 = 1.96;

}  // namespace flexplore::detail
