#pragma once

#include "estimate/prior.hpp"
#include "estimate/rivals/findings.hpp"

namespace flexplore::detail {

/// For a robot, adds to the notes where MuJoCo would move it otherwise, and which combinations of
/// its inertias this information determines. Call it when the review has all its warnings.
void add_robot_notes(const Model& model, const Fit& fit, const Matrix& information,
                     const Prior& prior, Review& review);

}  // namespace flexplore::detail
