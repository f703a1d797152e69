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

/// Whether nearly all of these rows come at one lag after a step of one input, as chance would not
/// have it. A pulse may last for two readings.
bool answer_an_input(const Sheet& sheet, const std::vector<std::size_t>& rows) {
  constexpr std::size_t kLongestLag = 64;
  constexpr double kNearlyAll = 0.9, kChance = 1e-3;
  for (std::size_t column = sheet.states; column < sheet.width && !rows.empty(); ++column) {
    const auto steps_at = [&](std::size_t row) {
      return row == 0 || sheet.at(row, column) != sheet.at(row - 1, column);
    };
    const auto has_stepped = [&](std::size_t row) { return steps_at(row) || steps_at(row - 1); };
    double share = 0;
    for (std::size_t row = 0; row < sheet.rows(); ++row)
      share += has_stepped(row) ? 1 / static_cast<double>(sheet.rows()) : 0;
    for (std::size_t lag = 0; lag <= kLongestLag; ++lag) {
      const auto answers = static_cast<double>(std::ranges::count_if(
          rows, [&](std::size_t row) { return row >= lag && has_stepped(row - lag); }));
      const auto count = static_cast<double>(rows.size());
      // Chernoff's bound on so many by chance, at any of the lags.
      const double others = count - answers;
      const double surprise = answers * std::log(answers / count / share) +
                              (others > 0 ? others * std::log(others / count / (1 - share)) : 0);
      if (answers >= std::max(kNearlyAll, share) * count &&
          surprise > std::log(kLongestLag / kChance)) {
        return true;
      }
    }
  }
  return false;
}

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
  constexpr double kWider = 1.5;  // half way to a lost row, and so beyond jitter
  const std::vector<double>& times = sheet.times;
  const double period = fastest_period(sheet);
  for (const auto [begin, end] : sheet.stretches()) {
    for (std::size_t row = begin + 1; row < end; ++row) {
      const double shorter = (times[row] - times[row - 1]) / kGapRatio;
      const std::size_t from = std::max(row, begin + 1 + kNeighbours) - kNeighbours;
      const std::size_t to = std::min(row + kNeighbours + 1, end);
      std::size_t count = 0;
      for (std::size_t i = from; i < to; ++i) count += times[i] - times[i - 1] < shorter ? 1 : 0;
      const auto step_to = [&](std::size_t i) { return times[i] - times[i - 1]; };
      bool widens =
          row > from && sheet.follows[row - 1] && step_to(row - 1) > kWider * step_to(from);
      for (std::size_t i = row + 1; i < to; ++i) widens = widens && step_to(i) >= shorter;
      if ((2 * count > to - from - 1 && shorter > period && !widens) || !std::isfinite(shorter)) {
        sheet.follows[row] = false;
        sheet.gaps.add(times[row]);
      }
    }
  }
}

std::vector<std::size_t> remove_spikes(Sheet& sheet, bool keep_rows) {
  std::vector<bool> spiked(sheet.rows());
  for (std::size_t i = 0; i < sheet.states; ++i) {
    SteadyRange range;
    for (std::size_t row = 0; row < sheet.rows(); ++row) {
      if (sheet.has(row, i)) range.add(sheet.at(row, i));
    }
    std::vector<std::size_t> rows;
    for (std::size_t row = 0; row < sheet.rows(); ++row) {
      if (range.is_spike(sheet.at(row, i))) rows.push_back(row);
    }
    if (answer_an_input(sheet, rows)) continue;
    for (const std::size_t row : rows) {
      sheet.at(row, i) = NAN;
      spiked[row] = true;
    }
  }
  Tally spikes;
  std::vector<std::size_t> emptied;
  for (std::size_t row = 0; row < sheet.rows(); ++row) {
    if (!spiked[row]) continue;
    spikes.add(sheet.times[row]);
    std::size_t i = 0;
    while (i < sheet.states && !sheet.has(row, i)) ++i;
    if (keep_rows && i == sheet.states) emptied.push_back(row);
  }
  if (!keep_rows) sheet.cut(spiked);
  sheet.warn(spikes,
             keep_rows ? "a spike far outside a state's range is left out"
                       : "a spike far outside a state's range breaks the log",
             "time");
  return emptied;
}

}  // namespace flexplore::detail
