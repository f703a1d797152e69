#pragma once

// Values in the samples that were not read when they seem to have been.

#include <vector>

#include "estimate/experiment.hpp"
#include "estimate/rivals/term.hpp"

namespace flexplore::detail {

/// Leaves out the readings that only repeat the last one, or are differences of another sensor's.
/// Returns a term for each such sensor. The numbers themselves show it, so no fit is asked. A
/// sensor that moves in steps also gets their rounding as its least noise.
std::vector<Term> drop_stale_readings(Experiment& experiment);

/// The term of inputs that move between their logged values, unless they plainly do not.
std::optional<Term> smooth_input_of(const Experiment& experiment);
/// With inputs that follow Catmull and Rom's spline through the logged values that differ. Straight
/// lines would cut each bend, and so make the plant seem faster.
Experiment with_smooth_inputs(const Experiment& experiment);

}  // namespace flexplore::detail
