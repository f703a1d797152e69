#pragma once

#include <filesystem>
#include <iosfwd>

#include "data/logs/columns.hpp"
#include "data/logs/intake.hpp"
#include "support/held_logs.hpp"

namespace flexplore::detail {

/// Hands a stream to the reader of its format, which fills the sheet through the intake. `file` is
/// where the same bytes can be read again, or empty.
void read_source(std::istream& stream, const std::filesystem::path& file,
                 const ColumnFinder& columns, Sheet& sheet, Intake& intake);
/// The same for arrays in memory.
void read_source(const HeldArrays& held, const ColumnFinder& columns, Sheet& sheet, Intake& intake);

}  // namespace flexplore::detail
