#pragma once

#include <filesystem>
#include <string>

#include "flexplore/design.hpp"

namespace flexplore::report {

/// The time and the inputs, with every digit, and no other column that a rig could trip over.
std::string plan_csv(const Design& design);

/// For a terminal: the ranges of the plan, the errors to expect, and what those assume.
std::string design_text(const Design& design, const Options& options, double roughness);

/// Writes report.html with the same, and with charts of the inputs and the predicted states.
void write_design_report(const std::filesystem::path& folder, const Design& design,
                         const Options& options, double roughness);

}  // namespace flexplore::report
