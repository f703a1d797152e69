#pragma once

#include "fit/fitter.hpp"

namespace flexplore::detail {

/// Gives a fitted solution's parameters their errors, and adds the warnings that go with them.
///
/// A filter goes over the log, and estimates the noise of the sensors and of the plant. If its
/// innovations are white, the model and that noise explain the log. The solution then becomes the
/// most likely one, which noise does not bias, and the errors come from its information. Otherwise
/// the solution stays the one that simulates best, and the errors come from how the parts of the
/// log disagree.
void assess_fit(const Fitter& fitter, Solution& solution, FitResult& result);

}  // namespace flexplore::detail
