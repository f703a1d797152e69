#pragma once

#include "fit/fitter.hpp"

namespace flexplore::detail {

/// Fits with the integrator and the delay that the options name, and chooses what they leave open.
/// Adds a warning if another delay would suit the log much better.
Solution fit_with_timing(const Fitter& fitter, std::vector<std::string>& warnings);

}  // namespace flexplore::detail
