#pragma once

#include <optional>
#include <string>

#include "flexplore/timing.hpp"

namespace flexplore::detail {

/// A model's timing as its file keeps it: "version 1 integrator rk4 delay 2.5 dt 0.01", or nothing.
std::string timing_note(const std::optional<Timing>& timing);
/// Throws BadInput for a note that is damaged, or of a later version.
std::optional<Timing> read_timing_note(const std::string& note);

}  // namespace flexplore::detail
