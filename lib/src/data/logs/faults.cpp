#include "data/logs/faults.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

namespace flexplore::detail {
namespace {

/// The usual time between two values of the fastest column, or 0 if one is in nearly every row.
double fastest_period(const Sheet& sheet) {
  constexpr double kNearlyAll = 0.9;
  double fastest = HUGE_VAL;
  for (std::size_t column = 0; column < sheet.width; ++column) {
    std::size_t count = 0;
    for (std::size_t row = 0; row < sheet.rows(); ++row) count += sheet.has(row, column) ? 1 : 0;
    if (static_cast<double>(count) >= kNearlyAll * static_cast<double>(sheet.rows())) return 0;
    std::vector<double> periods;
    double last = NAN;
    for (std::size_t row = 0; row < sheet.rows(); ++row) {
      if (!sheet.follows[row]) last = NAN;
      if (!sheet.has(row, column)) continue;
      if (!std::isnan(last)) periods.push_back(sheet.times[row] - last);
      last = sheet.times[row];
    }
    if (!periods.empty()) fastest = std::min(fastest, quantile_of(std::move(periods), 0.5));
  }
  return std::isfinite(fastest) ? fastest : 0;
}

/// The range of a running median, which keeps a rare movement and drops a spike.
class SteadyRange {
 public:
  void add(double value) {
    near_[count_++ % near_.size()] = value;
    if (count_ < near_.size()) return;
    // The median can only leave the range if most of the values do.
    int below = 0, above = 0;
    for (const double near : near_) {
      below += near < low_ ? 1 : 0;
      above += near > high_ ? 1 : 0;
    }
    if (below < 3 && above < 3) return;
    auto sorted = near_;
    std::ranges::sort(sorted);
    low_ = std::min(low_, sorted[2]);
    high_ = std::max(high_, sorted[2]);
  }

  [[nodiscard]] bool is_spike(double value) const {
    constexpr double kRanges = 10;
    constexpr std::size_t kFewestReadings = 20;
    const double margin = kRanges * (high_ - low_);
    return count_ >= kFewestReadings && margin > 0 &&
           (value < low_ - margin || value > high_ + margin);
  }

 private:
  std::array<double, 5> near_{};
  std::size_t count_ = 0;
  double low_ = HUGE_VAL, high_ = -HUGE_VAL;
};

}  // namespace

void break_at_setbacks(Sheet& sheet) {
  for (std::size_t row = 1; row < sheet.rows(); ++row) {
    if (!sheet.follows[row] || sheet.times[row] > sheet.times[row - 1]) continue;
    sheet.follows[row] = false;
    // A clock that starts again at 0 marks a new run, which is no fault.
    if (sheet.times[row] != 0) sheet.backwards.add(sheet.lines[row]);
  }
}

void break_at_gaps(Sheet& sheet) {
  constexpr std::size_t kNeighbours = 10;
  const std::vector<double>& times = sheet.times;
  const double period = fastest_period(sheet);
  for (const auto [begin, end] : sheet.stretches()) {
    for (std::size_t row = begin + 1; row < end; ++row) {
      const double shorter = (times[row] - times[row - 1]) / kGapRatio;
      const std::size_t from = std::max(row, begin + 1 + kNeighbours) - kNeighbours;
      const std::size_t to = std::min(row + kNeighbours + 1, end);
      std::size_t count = 0;
      for (std::size_t i = from; i < to; ++i) count += times[i] - times[i - 1] < shorter ? 1 : 0;
      if ((2 * count > to - from - 1 && shorter > period) || !std::isfinite(shorter)) {
        sheet.follows[row] = false;
        sheet.gaps.add(times[row]);
      }
    }
  }
}

void remove_spikes(Sheet& sheet, bool keep_rows) {
  std::vector<SteadyRange> ranges(sheet.states);
  for (std::size_t row = 0; row < sheet.rows(); ++row) {
    for (std::size_t i = 0; i < sheet.states; ++i) {
      if (sheet.has(row, i)) ranges[i].add(sheet.at(row, i));
    }
  }
  std::vector<bool> spiked(sheet.rows());
  Tally spikes;
  for (std::size_t row = 0; row < sheet.rows(); ++row) {
    for (std::size_t i = 0; i < sheet.states; ++i) {
      if (!ranges[i].is_spike(sheet.at(row, i))) continue;
      sheet.at(row, i) = NAN;
      spiked[row] = true;
    }
    if (spiked[row]) spikes.add(sheet.times[row]);
  }
  if (!keep_rows) sheet.cut(spiked);
  sheet.warn(spikes,
             keep_rows ? "a spike far outside a state's range is left out"
                       : "a spike far outside a state's range breaks the log",
             "time");
}

}  // namespace flexplore::detail
