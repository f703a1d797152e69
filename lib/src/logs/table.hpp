#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "logs/cells.hpp"
#include "logs/header.hpp"
#include "support/lines.hpp"

namespace flexplore::detail {

/// The rows of a CSV file, as numbers in the columns that were asked for.
class Table {
 public:
  enum class Row : std::uint8_t {
    numbers,
    incomplete,  ///< a value is missing
    header,      ///< a new table starts, as where files were joined
    end,
  };

  Table(Lines& lines, const LogColumns& columns);

  /// Throws BadInput for anything that cannot be read in exactly one way.
  Row next();
  /// The time, the states and the inputs of the last row.
  [[nodiscard]] const std::vector<double>& values() const { return values_; }
  /// Where the last row began.
  [[nodiscard]] std::int64_t line() const { return line_; }

 private:
  /// The first cell with a decimal mark.
  struct Witness {
    std::int64_t line = 0;
    std::string cell;
  };

  bool adopt_header(std::string_view line);
  /// Nothing if the line is not a row of the table.
  std::optional<Row> read_row(std::string_view line);
  /// Fills cells_, and says what is wrong with them, if anything.
  std::string split_row(std::string_view& row);
  void note_mark(const Reading& reading, std::string_view cell);
  void require_clear_mark() const;

  Lines& lines_;
  HeaderFinder finder_;
  std::optional<Header> header_;
  std::int64_t header_line_ = 0;
  bool header_is_comment_ = false;
  bool has_rows_ = false;  ///< since the header
  std::int64_t line_ = 0;
  std::size_t searched_ = 0;  ///< bytes above the header
  std::string joined_;        ///< a row that takes several lines
  std::vector<std::string_view> cells_;
  std::vector<double> values_;
  char mark_ = 0;
  bool mark_is_certain_ = false;
  Witness witness_;
};

}  // namespace flexplore::detail
