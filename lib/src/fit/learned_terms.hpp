#pragma once

#include "estimate/rivals/findings.hpp"

namespace flexplore::detail {

/// What a grey box's weights add to each rate where the samples have been, against the state or
/// input that explains most of that. It is the rate, less that with all weights at zero. The model
/// has its fitted parameters, and keeps them.
std::vector<Curve> learned_terms(const Experiment& experiment, const Names& names);

}  // namespace flexplore::detail
