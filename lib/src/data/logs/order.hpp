#pragma once

// Puts a sheet's rows in the order in which they happened.

#include <cstdint>
#include <vector>

#include "data/logs/sheet.hpp"

namespace flexplore::detail {

/// Breaks where the run changes. Runs that take turns row by row are gathered first.
void separate_runs(Sheet& sheet, std::vector<std::uint32_t> runs);

/// Turns round each stretch whose time mostly falls.
void put_oldest_first(Sheet& sheet);

/// Where each sensor's own times rise, sorts their rows by time. Then joins the rows that have the
/// same time and different sensors.
void merge_sensors(Sheet& sheet);

}  // namespace flexplore::detail
