#pragma once

#include "fit/fitter.hpp"

namespace flexplore::detail {

/// Whether the options leave it to the fit to choose between continuous time and Euler's steps.
bool chooses_integrator(const FitTask& task);
bool estimates_delay(const FitTask& task);
/// That of the options, or else the one that the model remembers.
double given_delay(const FitTask& task);

/// The parameters that simulate the log best, under the timing that is given or presumed. For a
/// model that the filter takes, this is only a start.
Solution first_fit(const Fitter& fitter);

}  // namespace flexplore::detail
