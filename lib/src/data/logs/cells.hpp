#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace flexplore::detail {

constexpr std::size_t kColumnLimit = 20000;

enum class Split : std::uint8_t { done, open_quote, text_after_quote, too_many };

/// Cuts a row into its cells, without their quotes and the spaces around them. A space as the
/// separator stands for any run of spaces and tabs. A doubled quote stays doubled.
Split split(std::string_view row, char separator, std::vector<std::string_view>& cells);

std::string_view trim(std::string_view text);

/// With typographic spaces and minus signs as their ASCII kin.
std::string plain(std::string_view cell);

inline bool is_digit(char c) { return c >= '0' && c <= '9'; }
inline bool is_letter(char c) { return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z'); }

/// What a cell holds.
struct Reading {
  enum class Kind : std::uint8_t { number, missing, text };
  Kind kind = Kind::text;
  double value = 0;
  char mark = 0;  ///< the decimal mark that the value assumes: a point, a comma or none
  /// As in 1,234: the mark could also set thousands apart.
  bool doubtful = false;
};

/// Reads numbers with either decimal mark and with grouped thousands. An empty cell, a value that
/// is not finite, and n/a and its like are missing.
Reading read_cell(std::string_view cell);

}  // namespace flexplore::detail
