#pragma once

#include <string>

#include "flexplore/design.hpp"
#include "report/report.hpp"
#include "report/roles.hpp"

namespace flexplore::report {

/// The time and the inputs, with every digit, and no other column that a rig could trip over.
std::string plan_csv(const Design& design);

/// For a terminal: the ranges of the plan, the errors to expect, and what those assume.
std::string design_text(const Design& design, const Roles& roles, const Options& options,
                        double roughness);

/// The same, with charts of the inputs and the predicted states.
Report design_page(const Design& design, const Roles& roles, const Options& options,
                   double roughness);

}  // namespace flexplore::report
