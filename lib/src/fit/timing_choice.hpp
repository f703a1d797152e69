#pragma once

#include "fit/fitter.hpp"

namespace flexplore::detail {

/// Fits with the integrator and the delay that the options name, and chooses what they leave open.
/// `period` is the log's. Adds a warning if another delay would suit the log much better.
Solution fit_with_timing(const Fitter& fitter, const Model& model, const FitOptions& options,
                         double period, std::vector<std::string>& warnings);

}  // namespace flexplore::detail
