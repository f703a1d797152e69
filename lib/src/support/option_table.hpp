#pragma once

#include "flexplore/fit.hpp"
#include "flexplore/options.hpp"

namespace flexplore::detail {

/// In steps.
constexpr double kLongestDelay = 1000;

/// Throws BadInput for an option that breaks its rule. What depends on the model is checked by the
/// part that takes the option.
void check_options(const Options& options);
void check_options(const FitOptions& options);
void check_timing(const std::optional<Integrator>& integrator, const std::optional<Delay>& delay);

}  // namespace flexplore::detail
