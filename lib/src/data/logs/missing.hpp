#pragma once

// What becomes of a sheet's empty cells.

#include "data/logs/sheet.hpp"
#include "flexplore/timing.hpp"

namespace flexplore::detail {

/// Leaves out each row that lacks a value, and breaks there.
void cut_incomplete_rows(Sheet& sheet);

/// Fills each empty input cell with the last input, or from the line to the next. Leaves out the
/// rows whose input is not known: those between a break and the next input, and those where an
/// input stays away ten times longer than it usually does.
void hold_inputs(Sheet& sheet, InputHold hold);

}  // namespace flexplore::detail
