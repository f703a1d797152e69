#include "support/spelling.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cctype>
#include <utility>
#include <vector>

#include "support/option_table.hpp"

namespace flexplore::detail {
namespace {

std::atomic<FrontEnd> speaker = FrontEnd::library;

/// How a value is written in a program.
enum class Literal : std::uint8_t { number, text, numbers, texts, bounds, delay, enumerator, part };

struct Spelling {
  std::string_view name;
  Literal literal;
  std::string_view scope{};   ///< in C++, of an enumerator or of a part's struct
  std::string_view member{};  ///< in C++, if the name alone would not lead there
};

/// The options that are not rows of the table, or whose type does not say it all.
constexpr auto kSpellings =
    std::to_array<Spelling>({{"integrator", Literal::enumerator, "Integrator"},
                             {"input_hold", Literal::enumerator, "InputHold"},
                             {"engine", Literal::enumerator, "Engine", "ModelOptions::engine"},
                             {"policy", Literal::part, "policy"},
                             {"learner", Literal::part, "learner"},
                             {"states", Literal::number, {}, "ModelOptions::states"},
                             {"physical", Literal::texts, {}, "ModelOptions::physical"},
                             {"weights", Literal::texts, {}, "ModelOptions::weights"},
                             {"learn", Literal::texts, {}, "RobotOptions::learn"},
                             {"lock", Literal::texts, {}, "RobotOptions::lock"},
                             {"time", Literal::text, {}, "LogColumns::time"},
                             {"state", Literal::texts, {}, "LogColumns::states"},
                             {"output", Literal::texts, {}, "LogColumns::states"},
                             {"input", Literal::texts, {}, "LogColumns::inputs"},
                             {"time_unit", Literal::text, {}, "LogOptions::time_unit"},
                             {"merge", Literal::number, {}, "LogOptions::merge"},
                             {"run", Literal::text, {}, "LogOptions::run"}});

template <class... Fields>
bool is_field_of(const Option& row) {
  return (std::holds_alternative<Fields*>(row.field) || ...);
}

Spelling spelling_of(std::string_view name) {
  const auto* const listed = std::ranges::find(kSpellings, name, &Spelling::name);
  if (listed != kSpellings.end()) return *listed;
  Options options;
  for (const Option& row : table_of(options)) {
    if (row.name != name) continue;
    if (is_field_of<std::vector<int>, std::vector<double>>(row)) return {name, Literal::numbers};
    if (is_field_of<std::vector<std::string>>(row)) return {name, Literal::texts};
    if (is_field_of<std::vector<Bound>>(row)) return {name, Literal::bounds};
    if (is_field_of<std::optional<Delay>>(row)) return {name, Literal::delay};
  }
  return {name, Literal::number};
}

/// A comma in an index, as in weight[0,1], parts nothing.
std::vector<std::string> entries_of_list(std::string_view list) {
  std::vector<std::string> entries(1);
  bool in_index = false;
  for (const char letter : list) {
    in_index = letter == '[' || (in_index && letter != ']');
    if (letter == ',' && !in_index) {
      entries.emplace_back();
    } else {
      entries.back() += letter;
    }
  }
  return entries;
}

std::string string_literal(std::string_view text) { return fmt::format("\"{}\"", text); }

/// From name=low:high, where either number may be left out.
std::string bound_literal(std::string_view bound, bool python) {
  const std::size_t equals = bound.rfind('='), colon = bound.rfind(':');
  const std::string name = string_literal(bound.substr(0, equals));
  std::string_view low = bound.substr(equals + 1, colon - equals - 1);
  std::string_view high = bound.substr(colon + 1);
  if (low.empty()) low = python ? "None" : "-HUGE_VAL";
  if (high.empty()) high = python ? "None" : "HUGE_VAL";
  return python ? fmt::format("{}: ({}, {})", name, low, high)
                : fmt::format("{{{}, {}, {}}}", name, low, high);
}

std::string list_literal(Literal literal, std::string_view list, bool python) {
  std::vector<std::string> entries = entries_of_list(list);
  for (std::string& entry : entries) {
    if (literal == Literal::texts) entry = string_literal(entry);
    if (literal == Literal::bounds) entry = bound_literal(entry, python);
  }
  return python && literal != Literal::bounds ? fmt::format("[{}]", fmt::join(entries, ", "))
                                              : fmt::format("{{{}}}", fmt::join(entries, ", "));
}

/// GaussNewton for gauss-newton.
std::string struct_name(std::string_view words) {
  std::string name;
  for (bool starts = true; const char letter : words) {
    if (letter != '-') name += starts ? static_cast<char>(std::toupper(letter)) : letter;
    starts = letter == '-';
  }
  return name;
}

std::string literal_of(const Spelling& spelling, std::string_view value, bool python) {
  switch (spelling.literal) {
    case Literal::number:
      break;
    case Literal::text:
      return string_literal(value);
    case Literal::numbers:
    case Literal::texts:
    case Literal::bounds:
      return list_literal(spelling.literal, value, python);
    case Literal::delay:
      if (value == "auto") return python ? string_literal(value) : "kAutoDelay";
      break;
    case Literal::enumerator:
      if (python) return string_literal(value);
      return fmt::format("{}::{}", spelling.scope, value == "auto" ? "automatic" : value);
    case Literal::part:
      if (python) return string_literal(value);
      return fmt::format("{}::{}{{}}", spelling.scope, struct_name(value));
  }
  return std::string(value);
}

}  // namespace

void speak_as(FrontEnd front_end) { speaker = front_end; }
FrontEnd front_end() { return speaker; }

std::string option(std::string_view name, std::string_view value) {
  if (front_end() == FrontEnd::command) {
    std::string flag = fmt::format("--{}", name);
    std::ranges::replace(flag, '_', '-');
    return value.empty() ? flag : fmt::format("{} {}", flag, value);
  }
  const bool python = front_end() == FrontEnd::python;
  const Spelling spelling = spelling_of(name);
  if (!python && !spelling.member.empty()) name = spelling.member;
  if (value.empty()) return fmt::format("`{}`", name);
  return fmt::format("`{}{}{}`", name, python ? "=" : " = ", literal_of(spelling, value, python));
}

std::string_view option_separator() { return front_end() == FrontEnd::command ? " " : ", "; }

}  // namespace flexplore::detail
