#include "data/logs/sheet.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <utility>

namespace flexplore::detail {

std::vector<Stretch> Sheet::stretches() const {
  std::vector<Stretch> result;
  for (std::size_t row = 0; row < rows(); ++row) {
    if (row == 0 || !follows[row]) result.push_back({row, row});
    ++result.back().end;
  }
  return result;
}

void Sheet::swap_rows(std::size_t a, std::size_t b) {
  std::swap(times[a], times[b]);
  std::swap(lines[a], lines[b]);
  for (std::size_t column = 0; column < width; ++column) std::swap(at(a, column), at(b, column));
}

void Sheet::rearrange(std::size_t begin, std::span<const std::size_t> order) {
  // Going round each cycle of the permutation needs no second copy of the values.
  std::vector<bool> placed(order.size());
  for (std::size_t start = 0; start < order.size(); ++start) {
    for (std::size_t i = start; !placed[i]; i = order[i] - begin) {
      placed[i] = true;
      if (order[i] != begin + start) swap_rows(begin + i, order[i]);
    }
  }
}

void Sheet::remove(const std::vector<bool>& marked) {
  std::size_t kept = 0;
  for (std::size_t row = 0; row < rows(); ++row) {
    if (marked[row]) continue;
    if (kept < row) {
      swap_rows(kept, row);
      follows[kept] = follows[row];
    }
    ++kept;
  }
  times.resize(kept);
  lines.resize(kept);
  follows.resize(kept);
  values.resize(kept * width);
}

void Sheet::cut(const std::vector<bool>& marked) {
  for (std::size_t row = 1; row < rows(); ++row) {
    if (marked[row - 1]) follows[row] = false;
  }
  remove(marked);
}

void Sheet::warn(std::string_view text) { warnings.push_back(fmt::format("{}: {}", name, text)); }

void Sheet::warn(const Tally& tally, std::string_view what, std::string_view unit,
                 std::string_view advice) {
  if (tally.count == 0) return;
  warn(fmt::format("{} {} time{}, first at {} {}{}", what, tally.count, tally.count == 1 ? "" : "s",
                   unit, tally.first, advice));
}

double quantile_of(std::vector<double> values, double share) {
  if (values.empty()) return 0;
  const auto index = std::lround(share * static_cast<double>(values.size() - 1));
  std::ranges::nth_element(values, values.begin() + index);
  return values[static_cast<std::size_t>(index)];
}

}  // namespace flexplore::detail
