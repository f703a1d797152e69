#pragma once

// One column of a log by itself, without the rows in which it has no value.

#include <cstddef>
#include <vector>

#include "flexplore/log.hpp"

namespace flexplore::detail {

/// The rows from `begin` to before `end`, with no break between them.
struct RowSpan {
  std::size_t begin, end;
};
using RowSpans = std::vector<RowSpan>;

/// All rows of the log, cut at its breaks and at these further ones.
RowSpans unbroken_spans(const Log& log, std::vector<std::size_t> breaks = {});

/// Long pieces of the spans with about this many rows in all, evenly spread.
RowSpans sample_spans(const RowSpans& spans, std::size_t rows);

struct RowValue {
  double value;
  int row;
  bool follows;  ///< the reading before it lies in the same span
};
using ColumnReadings = std::vector<RowValue>;

/// The finite values of a column. The inputs come after the states.
ColumnReadings readings_of(const Log& log, int column, const RowSpans& spans);

/// Adds the whole turns that make an angle continuous. A column that is not declared an angle is
/// changed only if it plainly wraps at 2 pi or at 360.
void unwrap_turns(ColumnReadings& readings, bool declared);

struct ReadingSpread {
  double count = 0, mean = 0, deviation = 0, low = 0, high = 0;
};

/// Of the column's finite values in these rows. All zero if there are none.
ReadingSpread spread_of(const Log& log, int column, const RowSpans& spans);

}  // namespace flexplore::detail
