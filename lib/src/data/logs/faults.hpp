#pragma once

#include "data/logs/sheet.hpp"

namespace flexplore::detail {

/// A step is a gap if it is this many times as long as the usual one.
constexpr double kGapRatio = 3.5;

/// Breaks where the time does not rise.
void break_at_setbacks(Sheet& sheet);

/// Breaks at each gap, as measured by most of the steps around it. Where the sensors have rows of
/// their own, it must also be a gap for the fastest of them. Steps that were growing already, and
/// stay long, are no gaps.
void break_at_gaps(Sheet& sheet);

/// Finds where a state, for one or two readings, lies ten times its whole range outside that range.
/// Either that reading becomes a missing one, or its row is left out. Pulses that answer the steps
/// of an input stay. Returns the rows that are kept, and have lost all their readings.
std::vector<std::size_t> remove_spikes(Sheet& sheet, bool keep_rows);

}  // namespace flexplore::detail
