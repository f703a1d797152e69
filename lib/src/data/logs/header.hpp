#pragma once

#include <cstddef>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "data/logs/columns.hpp"
#include "support/lines.hpp"

namespace flexplore::detail {

/// How a table is laid out.
struct Header {
  char separator = ',';
  std::size_t cells = 0;
  std::size_t named = 0;  ///< without the unnamed cells at the end
  Places places;
  bool numbered = false;  ///< the layout is that of the first row, and columns go by number
};

/// Recognises the header among a file's lines: it is the line that has all the names asked for.
class HeaderFinder {
 public:
  HeaderFinder(const ColumnFinder& columns, const Lines& lines);

  /// Throws BadInput if the line has all the names, but it is not clear which column is which.
  std::optional<Header> match(std::string_view line);
  /// The layout, if columns go by number and this line is a row that has them.
  std::optional<Header> match_first_row(std::string_view line);
  /// Throws BadInput with what the likeliest line lacked.
  [[noreturn]] void give_up() const;

 private:
  std::optional<Header> match(std::string_view line, char separator);
  /// Cuts a row in the way that leaves the fewest cells of text, and returns that separator.
  char split_row(std::string_view line);
  void note_miss(std::size_t found, const std::string& lacking);

  const ColumnFinder& columns_;
  const Lines& lines_;
  std::vector<std::string_view> cells_;
  std::pair<std::size_t, std::size_t> best_score_{};
  std::int64_t best_line_ = 0;
  std::string best_cause_;
  std::int64_t bare_line_ = 0;  ///< the first that holds only numbers and times
  std::size_t bare_cells_ = 0;
  bool all_bare_ = true;  ///< no line so far could be a header
};

}  // namespace flexplore::detail
