#pragma once

// What a controller hides in a log.

#include <string>

#include "estimate/experiment.hpp"

namespace flexplore::detail {

/// An input that is a function of the state can equal a term of the model. Only that it is held
/// between the rows then tells their parameters apart, and a continuous controller does not hold
/// it. So this takes what is known of such mixes out of the information, and says if there are any.
/// The model has its fitted parameters.
bool discount_control_law(const Experiment& experiment, Matrix& information);

/// Whether an input answers what is new in a reading, as a controller's does.
bool answers_readings(const Experiment& experiment, const Fit& fit);

std::string feedback_warning();

}  // namespace flexplore::detail
