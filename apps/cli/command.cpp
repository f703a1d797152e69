#include "cli/command.hpp"

#include <algorithm>
#include <charconv>
#include <cmath>
#include <string_view>
#include <type_traits>

#include "cli/choices.hpp"
#include "support/names.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"

namespace flexplore::cli {
namespace {

using detail::require;

void read(const Flag& /*flag*/, std::string_view word, std::string& value) { value = word; }
void read(const Flag& /*flag*/, std::string_view /*word*/, bool& value) { value = true; }

template <class Number>
  requires std::is_arithmetic_v<Number>
void read(const Flag& flag, std::string_view word, Number& value) {
  std::string_view digits = word;
  while (digits.starts_with(' ')) digits.remove_prefix(1);
  if (digits.starts_with('+') && !digits.starts_with("+-")) digits.remove_prefix(1);
  const char* const first = digits.data();
  const char* const last = first + digits.size();
  const auto [end, error] = std::from_chars(first, last, value);
  require(error != std::errc::result_out_of_range, "{}: {} is out of range", spelled(flag), word);
  const char* const kind = std::is_floating_point_v<Number> ? "a number"
                           : std::is_signed_v<Number>       ? "a whole number"
                                                            : "a whole number from 0 up";
  require(error == std::errc() && end == last && !std::isnan(static_cast<double>(value)),
          "{}: '{}' is not {}", spelled(flag), word, kind);
}

void read(const Flag& /*flag*/, std::string_view word, Integrator& value) {
  value = static_cast<Integrator>(index_of("integrator", detail::kIntegratorNames, word));
}

void read(const Flag& /*flag*/, std::string_view word, InputHold& value) {
  value = static_cast<InputHold>(index_of("input hold", detail::kInputHoldNames, word));
}

void read(const Flag& flag, std::string_view word, Bound& bound) {
  const std::size_t equals = word.rfind('=');
  const std::size_t colon = word.find(':', equals);
  require(equals > 0 && colon != std::string::npos,
          "{}: '{}' is not name=low:high; either number may be left out", spelled(flag), word);
  bound.name = word.substr(0, equals);
  if (colon > equals + 1) read(flag, word.substr(equals + 1, colon - equals - 1), bound.low);
  if (colon + 1 < word.size()) read(flag, word.substr(colon + 1), bound.high);
}

void read(const Flag& flag, std::string_view word, Delay& value) {
  if (word == "auto") {
    value = kAutoDelay;
    return;
  }
  try {
    read(flag, word, value.steps);
  } catch (const BadInput& error) {
    detail::refuse("{}; give a number of steps, or auto", error.what());
  }
}

template <class Value>
void read(const Flag& flag, std::string_view word, std::optional<Value>& value) {
  read(flag, word, value.emplace());
}

/// The next comma that parts two entries. One in an index, as in weight[0,1], does not.
std::size_t next_comma(std::string_view word, std::size_t at) {
  while ((at = word.find_first_of(",[", at)) != std::string::npos && word[at] == '[') {
    const std::size_t end = word.find_first_not_of("0123456789,", ++at);
    if (end != std::string::npos && word[end] == ']') at = end;
  }
  return std::min(at, word.size());
}

template <class Value>
void read(const Flag& flag, std::string_view word, std::vector<Value>& values) {
  // A positional word may be the name of a file, in which a comma is an ordinary letter.
  const bool split = flag.name.starts_with('-');
  for (std::size_t start = 0; start <= word.size();) {
    const std::size_t end = split ? next_comma(word, start) : word.size();
    require(end > start, "{}: '{}' has an empty entry", spelled(flag), word);
    read(flag, word.substr(start, end - start), values.emplace_back());
    start = end + 1;
  }
}

template <class Value>
std::string written(const Value& value) {
  return fmt::format("{}", value);
}

std::string written(bool value) { return value ? "true" : ""; }
std::string written(Integrator value) { return detail::name_of(value); }
std::string written(InputHold value) {
  return detail::kInputHoldNames.at(static_cast<std::size_t>(value));
}
std::string written(const Bound& bound) {
  return fmt::format("{}={}:{}", bound.name, bound.low, bound.high);
}
std::string written(const Delay& value) { return value.estimated ? "auto" : written(value.steps); }

template <class Value>
std::string written(const std::optional<Value>& value) {
  return value ? written(*value) : "";
}

template <class Value>
std::string written(const std::vector<Value>& values) {
  std::string text;
  for (const Value& value : values) text += (text.empty() ? "" : ",") + written(value);
  return text;
}

}  // namespace

std::string first_name(const Flag& flag) { return flag.name.substr(0, flag.name.find(',')); }

std::string spelled(const Flag& flag) {
  std::string name = first_name(flag);
  if (!name.starts_with("--")) return name;
  std::ranges::replace(name, '-', '_');
  return detail::option(name.substr(2));
}

void assign(const Flag& flag, const std::vector<std::string>& words) {
  std::visit(
      [&](auto* target) {
        *target = {};
        for (const std::string& word : words) read(flag, word, *target);
      },
      flag.target);
}

std::string value_of(const Flag& flag) {
  return std::visit([](const auto* target) { return written(*target); }, flag.target);
}

std::vector<std::unique_ptr<Command>>& commands() {
  static std::vector<std::unique_ptr<Command>> all;
  return all;
}

bool register_command(std::unique_ptr<Command> command) {
  commands().push_back(std::move(command));
  return true;
}

}  // namespace flexplore::cli
