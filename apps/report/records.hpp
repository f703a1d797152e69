#pragma once

#include <cstdint>
#include <string>
#include <utility>
#include <variant>
#include <vector>

namespace flexplore::report {

/// Of every JSON object and CSV file that the programs write. In a CSV file it is the last column,
/// which keeps the file readable by any tool.
constexpr int kFormatVersion = 1;
constexpr const char* kFormatVersionName = "format_version";

/// A number that is not finite is null in JSON, and an empty cell in CSV.
using Value = std::variant<bool, std::int64_t, std::uint64_t, double, std::string>;
/// Named values, in order.
using Record = std::vector<std::pair<std::string, Value>>;

/// One line: an object with "format_version", the fields and, if there are any, "rows".
std::string to_json(const Record& fields, const std::vector<Record>& rows = {});
/// For a person: a line for each field that is not empty, with rounded numbers.
std::string to_text(const Record& fields);
/// A header with every name that a row has, and "format_version", then the rows.
std::string to_csv(const std::vector<Record>& rows);
/// Text as a CSV cell: quoted if need be, and never read as a formula by a spreadsheet.
std::string csv_cell(std::string text);

}  // namespace flexplore::report
