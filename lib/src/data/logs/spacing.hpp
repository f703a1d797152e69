#pragma once

// Gives a sheet evenly spaced times.

#include "data/logs/sheet.hpp"

namespace flexplore::detail {

/// For a sheet without a time column.
void count_times(Sheet& sheet, double dt);

/// Replaces the printed times, and breaks where they have a gap.
void replace_times(Sheet& sheet, double dt);

/// Restores even times that were rounded when they were printed. Throws BadInput if many times
/// repeat, and no even spacing explains them.
void undo_rounding(Sheet& sheet);

}  // namespace flexplore::detail
