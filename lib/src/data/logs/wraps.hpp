#pragma once

#include "data/logs/sheet.hpp"

namespace flexplore::detail {

/// Finds the states that are counters of 8 to 32 bits and overflow, makes them continuous from each
/// break on, and warns of that.
void undo_wraps(Sheet& sheet, const std::vector<std::string>& names);

}  // namespace flexplore::detail
