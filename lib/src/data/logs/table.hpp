#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "data/logs/cells.hpp"
#include "data/logs/header.hpp"
#include "data/logs/intake.hpp"
#include "support/lines.hpp"

namespace flexplore::detail {

/// Reads a CSV file's rows, as numbers in the columns that were asked for.
class Table {
 public:
  Table(Lines& lines, const ColumnFinder& columns, Intake& intake);

  /// Throws BadInput for anything that cannot be read in exactly one way.
  void read();

 private:
  /// The first cell with a decimal mark.
  struct Witness {
    std::int64_t line = 0;
    std::string cell;
  };
  /// What the cells of one row came to.
  struct Verdict {
    std::string problem;
    bool any_number = false;
    bool any_text = false;
  };

  void read_preamble(std::string_view line);
  bool adopt_header(std::string_view line);
  void start_table(Header header);
  void read_row(std::string_view line);
  /// Fills cells_, and says what is wrong with them, if anything.
  std::string split_row(std::string_view& row);
  /// Empty if the row is too short.
  [[nodiscard]] std::string_view cell_of(const Column& column) const;
  /// NaN if the cell has no number.
  double read_number(const Column& column, Verdict& verdict);
  /// Nothing if the row has no time.
  std::optional<Stamp> read_time(Verdict& verdict);
  void note_mark(const Reading& reading, std::string_view cell);
  void require_clear_mark() const;

  Lines& lines_;
  HeaderFinder finder_;
  Intake& intake_;
  std::optional<Header> header_;
  std::int64_t header_line_ = 0;
  bool header_is_comment_ = false;
  std::vector<std::string> titles_;  ///< the last lines above a table whose columns go by number
  bool has_rows_ = false;            ///< since the header
  std::int64_t line_ = 0;            ///< where the last row began
  std::int64_t empty_line_ = 0;      ///< a row of empty cells since the last row
  std::string joined_;               ///< a row that takes several lines
  std::vector<std::string_view> cells_;
  std::vector<double> values_;
  char mark_ = 0;
  bool mark_is_certain_ = false;
  Witness witness_;
};

}  // namespace flexplore::detail
