#include "data/logs/order.hpp"

#include <algorithm>
#include <numeric>
#include <utility>

namespace flexplore::detail {
namespace {

template <class Key>
void sort_rows(Sheet& sheet, Stretch stretch, const std::vector<Key>& keys) {
  std::vector<std::size_t> order(stretch.end - stretch.begin);
  std::iota(order.begin(), order.end(), stretch.begin);
  std::ranges::sort(order, {}, [&](std::size_t row) { return std::pair(keys[row], row); });
  sheet.rearrange(stretch.begin, order);
}

bool each_column_rises(const Sheet& sheet, Stretch stretch) {
  std::vector<double> last(sheet.width, -HUGE_VAL);
  for (std::size_t row = stretch.begin; row < stretch.end; ++row) {
    for (std::size_t column = 0; column < sheet.width; ++column) {
      if (!sheet.has(row, column)) continue;
      if (sheet.times[row] <= last[column]) return false;
      last[column] = sheet.times[row];
    }
  }
  return true;
}

/// Whether two rows can be parts of one. Each sensor's row may repeat the input.
bool complement(const Sheet& sheet, std::size_t a, std::size_t b) {
  bool a_reads = false, b_reads = false;
  for (std::size_t column = 0; column < sheet.width; ++column) {
    const bool both = sheet.has(a, column) && sheet.has(b, column);
    if (column < sheet.states) {
      if (both) return false;
      a_reads |= sheet.has(a, column);
      b_reads |= sheet.has(b, column);
    } else if (both && (!a_reads || !b_reads || sheet.at(a, column) != sheet.at(b, column))) {
      return false;
    }
  }
  return true;
}

}  // namespace

void separate_runs(Sheet& sheet, std::vector<std::uint32_t> runs) {
  std::size_t changes = 0;
  for (std::size_t row = 1; row < runs.size(); ++row) changes += runs[row] != runs[row - 1] ? 1 : 0;
  // Otherwise a label that comes back, such as a mode's, starts another run.
  if (2 * changes > runs.size()) {
    sort_rows(sheet, {0, runs.size()}, runs);
    std::ranges::sort(runs);
    sheet.follows.assign(runs.size(), true);
  }
  for (std::size_t row = 0; row < runs.size(); ++row) {
    if (row == 0 || runs[row] != runs[row - 1]) sheet.follows[row] = false;
  }
}

void put_oldest_first(Sheet& sheet) {
  bool turned = false;
  for (const auto [begin, end] : sheet.stretches()) {
    std::size_t rises = 0, falls = 0;
    for (std::size_t row = begin + 1; row < end; ++row) {
      rises += sheet.times[row] > sheet.times[row - 1] ? 1 : 0;
      falls += sheet.times[row] < sheet.times[row - 1] ? 1 : 0;
    }
    // One fall alone may be a clock that starts again.
    if (falls <= 2 * rises + 1) continue;
    for (std::size_t a = begin, b = end - 1; a < b; ++a, --b) sheet.swap_rows(a, b);
    turned = true;
  }
  if (turned) sheet.warn("the newest row is first, so the rows are read from the bottom up");
}

void merge_sensors(Sheet& sheet) {
  std::vector<bool> merged(sheet.rows());
  for (const Stretch stretch : sheet.stretches()) {
    const auto times = std::span(sheet.times).subspan(stretch.begin, stretch.end - stretch.begin);
    if (!std::ranges::is_sorted(times) && each_column_rises(sheet, stretch)) {
      sort_rows(sheet, stretch, sheet.times);
    }
    for (std::size_t into = stretch.begin, row = into + 1; row < stretch.end; ++row) {
      merged[row] = sheet.times[row] == sheet.times[into] && complement(sheet, into, row);
      if (!merged[row]) into = row;
      for (std::size_t column = 0; merged[row] && column < sheet.width; ++column) {
        if (sheet.has(row, column)) sheet.at(into, column) = sheet.at(row, column);
      }
    }
  }
  sheet.remove(merged);
}

}  // namespace flexplore::detail
