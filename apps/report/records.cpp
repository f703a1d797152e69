#include "report/records.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>

#include "report/report.hpp"

namespace flexplore::report {
namespace {

std::string plain(const Value& value) {
  return std::visit([](const auto& content) { return fmt::format("{}", content); }, value);
}

std::string cell_of(const Value& value) {
  if (const auto* text = std::get_if<std::string>(&value)) return csv_cell(*text);
  if (const auto* real = std::get_if<double>(&value); real && !std::isfinite(*real)) return "";
  return plain(value);
}

}  // namespace

std::string to_text(const Record& fields) {
  std::string text;
  for (const auto& [name, value] : fields) {
    const auto* real = std::get_if<double>(&value);
    const std::string shown = real ? rounded(*real) : plain(value);
    if (!shown.empty()) text += fmt::format("{:<16} {}\n", name, shown);
  }
  return text;
}

std::string to_csv(const std::vector<Record>& rows) {
  std::vector<std::string> names;
  for (const Record& row : rows) {
    for (const auto& field : row) {
      if (std::ranges::find(names, field.first) == names.end()) names.push_back(field.first);
    }
  }
  std::string text;
  for (const std::string& name : names) text += csv_cell(name) + ',';
  text += fmt::format("{}\n", kFormatVersionName);
  for (const Record& row : rows) {
    for (const std::string& name : names) {
      const auto found = std::ranges::find(row, name, &Record::value_type::first);
      text += (found == row.end() ? "" : cell_of(found->second)) + ',';
    }
    text += fmt::format("{}\n", kFormatVersion);
  }
  return text;
}

std::string csv_cell(std::string text) {
  if (text.find_first_of("=+-@\t\r") == 0) text.insert(text.begin(), '\'');
  if (text.find_first_of(",;\"\r\n\t") == std::string::npos) return text;
  std::string quoted = "\"";
  for (const char letter : text) quoted.append(letter == '"' ? 2 : 1, letter);
  return quoted + '"';
}

}  // namespace flexplore::report
