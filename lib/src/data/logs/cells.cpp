#include "data/logs/cells.hpp"

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>
#include <optional>
#include <string>

#include "data/logs/text.hpp"

namespace flexplore::detail {
namespace {

constexpr std::size_t kNone = std::string_view::npos;
constexpr std::size_t kLongestNumber = 400;

/// DOS ends a file with 0x1A.
bool is_space(char c) { return c == ' ' || c == '\t' || c == '\x1A'; }

std::optional<double> to_number(std::string_view text) {
  double value = 0;
  const char* end = text.data() + text.size();
  const auto [stop, error] = std::from_chars(text.data(), end, value);
  if (stop != end || text.empty()) return std::nullopt;
  if (error == std::errc()) return value;
  const bool tiny = text.find("e-") != kNone || text.find("E-") != kNone;
  return tiny ? 0 : HUGE_VAL;
}

/// Whether the digits are grouped in threes, as in -12,345,678.
bool is_grouped(std::string_view text, char mark) {
  if (text.starts_with('-')) text.remove_prefix(1);
  if (text.size() < 5 || text.size() % 4 == 0 || text[0] == '0') return false;
  for (std::size_t i = 0; i < text.size(); ++i) {
    if ((text.size() - i) % 4 == 0 ? text[i] != mark : !is_digit(text[i])) return false;
  }
  return true;
}

bool means_missing(std::string_view cell) {
  constexpr auto kWords = std::to_array<std::u32string_view>(
      {U"", U"-", U"--", U"?", U"na", U"n/a", U"null", U"none", U"#n/a", U"#nv", U"#div/0!",
       U"#num!", U"#ref!", U"#value!"});
  return cell.size() < 16 && std::ranges::find(kWords, folded(cell)) != kWords.end();
}

/// The number with this decimal mark, if that reading is possible.
std::optional<double> to_number(std::string text, char mark) {
  const char other = mark == '.' ? ',' : '.';
  const std::string whole = text.substr(0, text.find(mark));
  for (const char group : {other, ' ', '\''}) {
    if (!is_grouped(whole, group)) continue;
    std::string digits = whole;
    std::erase(digits, group);
    text.replace(0, whole.size(), digits);
  }
  if (text.find(other) != kNone) return std::nullopt;
  std::ranges::replace(text, mark, '.');
  return to_number(text);
}

Reading reading(double value, char mark, std::string_view cell) {
  if (!std::isfinite(value)) return {.kind = Reading::Kind::missing};
  return {Reading::Kind::number, value, mark, mark != 0 && is_grouped(cell, mark)};
}

}  // namespace

std::string_view trim(std::string_view text) {
  while (!text.empty() && is_space(text.front())) text.remove_prefix(1);
  while (!text.empty() && is_space(text.back())) text.remove_suffix(1);
  return text;
}

std::string plain(std::string_view cell) {
  constexpr auto kSigns = std::to_array<std::pair<std::string_view, char>>(
      {{"\u00A0", ' '}, {"\u202F", ' '}, {"\u2009", ' '}, {"\u2212", '-'}, {"\xA0", ' '}});
  std::string text(cell);
  for (const auto& [sign, kin] : kSigns) {
    for (std::size_t at = 0; (at = text.find(sign, at)) != kNone;) {
      text.replace(at, sign.size(), 1, kin);
    }
  }
  return std::string(trim(text));
}

Split split(std::string_view row, char separator, std::vector<std::string_view>& cells) {
  cells.clear();
  const bool by_spaces = separator == ' ';
  if (by_spaces) row = trim(row);
  const auto end_of_cell = [&](std::size_t from) {
    return by_spaces ? row.find_first_of(" \t", from) : row.find(separator, from);
  };
  for (std::size_t at = 0; cells.size() < kColumnLimit; ++at) {
    while (at < row.size() && is_space(row[at]) && (by_spaces || row[at] != separator)) ++at;
    const std::size_t start = at;
    if (at < row.size() && row[at] == '"') {
      std::size_t close = row.find('"', start + 1);
      while (close != kNone && row.substr(close).starts_with("\"\"")) {
        close = row.find('"', close + 2);
      }
      if (close == kNone) return Split::open_quote;
      at = end_of_cell(close);
      if (!trim(row.substr(close + 1, at - close - 1)).empty()) return Split::text_after_quote;
      cells.push_back(trim(row.substr(start + 1, close - start - 1)));
    } else {
      at = end_of_cell(start);
      cells.push_back(trim(row.substr(start, at - start)));
    }
    if (at == kNone) return Split::done;
  }
  return Split::too_many;
}

Reading read_cell(std::string_view cell) {
  if (cell.size() > kLongestNumber) return {};
  if (cell.size() > 1 && cell[0] == '+' && cell[1] != '-') cell.remove_prefix(1);
  if (const auto value = to_number(cell)) {
    return reading(*value, cell.find('.') == kNone ? '\0' : '.', cell);
  }
  const std::string text = plain(cell);
  // The last mark is the decimal one, unless it is repeated, as in 1.234.567.
  const std::size_t last = text.find_last_of(".,");
  char mark = last == kNone ? '\0' : text[last];
  if (mark != 0 && text.find(mark) != last) mark = mark == '.' ? ',' : '.';
  if (const auto value = to_number(text, mark == 0 ? '.' : mark))
    return reading(*value, mark, text);
  return {.kind = means_missing(cell) ? Reading::Kind::missing : Reading::Kind::text};
}

}  // namespace flexplore::detail
