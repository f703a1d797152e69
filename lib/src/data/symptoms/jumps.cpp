#include "data/symptoms/jumps.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <functional>
#include <queue>
#include <span>
#include <utility>

#include "data/symptoms/readings.hpp"
#include "support/spelling.hpp"

namespace flexplore::detail {
namespace {

/// A leap is held against this many steps on each side. They also hold the way back from a spike.
constexpr std::size_t kLeapNeighbours = 8;
/// In units of the largest change of pace among the neighbours. Gaussian noise never reaches the
/// first. The second is enough where another column leaps clearly.
constexpr double kClearLeap = 4, kSupportedLeap = 2;
/// Real sensors have small glitches. A leap that only one column shows must
/// have this strength, or this many of the column's standard deviations.
constexpr double kLoneLeapStrength = 40, kLoneLeapSize = 0.4;
/// A dropped row or a late clock doubles a step, so a leap must add more than one.
constexpr double kLeapOverStep = 1.5;
/// In units of the column's smallest step, which is its resolution if it is quantised.
constexpr double kLeapOverQuantum = 4.5;
/// In units of the column's standard deviation. A smaller leap does not harm the fit.
constexpr double kLeastLeap = 0.005;

/// As far as the search for a delay looks.
constexpr int kLongestLeapDelay = 64;
/// This many of an input's largest steps show how a column answers them.
constexpr std::size_t kAnsweredSteps = 32;
/// The gain of a fast state may vary with the state, so this part of a leap is explanation enough.
constexpr double kAnsweredShare = 0.2;

/// The steps from one reading of a column to the next.
class ColumnSteps {
 public:
  ColumnSteps(const Log& log, const JumpWitness& witness, const RowSpans& spans)
      : times_(log.times), readings_(readings_of(log, witness.column, spans)) {
    unwrap_turns(readings_, witness.wraps);
    std::size_t changes = 0, lone = 0;
    for (std::size_t k = 1; k < readings_.size(); ++k) {
      if (!readings_[k].follows || step(k) == 0) continue;
      ++changes;
      lone += k + 1 < readings_.size() && step(k + 1) == 0 ? 1 : 0;
      quantum_ = std::min(quantum_, std::abs(step(k)));
    }
    // A coarse sensor, or a slow one whose value is repeated, has news only where it changes.
    staircase_ = 2 * lone > changes;
    if (!staircase_) return;
    std::size_t kept = 1;
    for (const RowValue& reading : std::span(readings_).subspan(1)) {
      if (!reading.follows || reading.value != readings_[kept - 1].value) {
        readings_[kept++] = reading;
      }
    }
    readings_.resize(kept);
  }

  [[nodiscard]] std::size_t size() const { return readings_.size(); }
  [[nodiscard]] int row(std::size_t k) const { return readings_[k].row; }
  /// The step that takes in this row.
  [[nodiscard]] std::size_t at_row(int row) const {
    return std::ranges::lower_bound(readings_, row, {}, &RowValue::row) - readings_.begin();
  }

  /// How far step k goes beyond the pace of both its neighbours. A bend has no such excess.
  [[nodiscard]] double excess(std::size_t k) const {
    if (!has(k - 1) || !has(k) || !has(k + 1)) return 0;
    const double before = pace(k - 1) * duration(k), after = pace(k + 1) * duration(k);
    return step(k) - std::clamp(step(k), std::min(before, after), std::max(before, after));
  }

  /// The excess in units of the unrest around it, or 0 if it does not stand out.
  [[nodiscard]] double strength(std::size_t k, double least) const {
    if (k < 2 || k + 1 >= size()) return 0;
    const double adjacent = std::max(std::abs(step(k - 1)), std::abs(step(k + 1)));
    if (std::abs(step(k)) <= kLeapOverStep * adjacent) return 0;
    const double leap = std::min(std::abs(excess(k)), std::abs(step(k)));
    if (leap <= std::max({least, kLeapOverStep * adjacent, kLeapOverQuantum * quantum_})) return 0;

    double unrest = 0;
    std::size_t count = 0;
    const auto look_at = [&](std::size_t i) {
      unrest = std::max(unrest, std::abs(pace(i) - pace(i - 1)) * duration(k));
      ++count;
    };
    for (std::size_t i = k - 1; k - i <= kLeapNeighbours && has(i - 1); --i) look_at(i);
    for (std::size_t i = k + 2; i - k <= kLeapNeighbours + 1 && has(i); ++i) look_at(i);
    return count > kLeapNeighbours && leap > unrest ? leap / unrest : 0;
  }

 private:
  [[nodiscard]] bool has(std::size_t k) const { return k < size() && readings_[k].follows; }
  [[nodiscard]] double step(std::size_t k) const {
    return readings_[k].value - readings_[k - 1].value;
  }
  [[nodiscard]] double duration(std::size_t k) const {
    return staircase_ ? 1 : times_[row(k)] - times_[row(k - 1)];
  }
  [[nodiscard]] double pace(std::size_t k) const { return step(k) / duration(k); }

  const std::vector<double>& times_;
  ColumnReadings readings_;
  double quantum_ = HUGE_VAL;
  bool staircase_ = false;
};

/// A column's step from the row `from` to the row `to`.
struct Leap {
  int from, to;
  double size, strength;
  bool large;  ///< beyond a glitch
};
using Leaps = std::vector<Leap>;

/// The rows at which an input takes its largest steps.
std::vector<int> largest_input_steps(const Log& log, int input, const RowSpans& spans) {
  const auto points = log.points();
  using Step = std::pair<double, int>;
  std::priority_queue<Step, std::vector<Step>, std::greater<>> largest;
  double top = 0;
  for (const RowSpan& span : spans) {
    for (int row = static_cast<int>(span.begin) + 1; std::cmp_less(row, span.end); ++row) {
      const double size = std::abs(points(row, input) - points(row - 1, input));
      if (!(size > (largest.size() < kAnsweredSteps ? 0 : largest.top().first))) continue;
      top = std::max(top, size);
      largest.emplace(size, row);
      if (largest.size() > kAnsweredSteps) largest.pop();
    }
  }
  std::vector<int> rows;
  for (; !largest.empty(); largest.pop()) {
    // The answer to a much smaller step is lost in the noise.
    if (largest.top().first > kAnsweredShare * top) rows.push_back(largest.top().second);
  }
  return rows;
}

/// Drops the leaps that answer a step of this input, as the column answers most of its steps.
void drop_answers(const Log& log, int input, const RowSpans& spans, const ColumnSteps& steps,
                  ColumnRole role, Leaps& leaps) {
  const auto points = log.points();
  const std::vector<int> rows = largest_input_steps(log, input, spans);
  for (int lag = 0; lag <= kLongestLeapDelay; ++lag) {
    std::vector<double> gains;
    for (const int row : rows) {
      const std::size_t k = steps.at_row(row + lag);
      if (k + 1 >= steps.size()) continue;
      gains.push_back(steps.excess(k) / (points(row, input) - points(row - 1, input)));
    }
    // A new run often starts with a new input. So what is unlikely needs several steps that agree.
    const bool likely = role == ColumnRole::output || (role != ColumnRole::position && lag > 0);
    if (gains.size() < (likely ? 1 : 3)) continue;
    std::ranges::sort(gains);
    const double low = gains[gains.size() / 4], high = gains[gains.size() - 1 - gains.size() / 4];
    if (low * high <= 0 || (!likely && high - low > kAnsweredShare * std::abs(high + low)))
      continue;
    std::erase_if(leaps, [&](const Leap& leap) {
      if (leap.from < lag) return false;
      const double change = points(leap.to - lag, input) - points(leap.from - lag, input);
      return (low + high) / 2 * change / leap.size > kAnsweredShare;
    });
  }
}

Leaps unexplained_leaps(const Log& log, const JumpWitness& witness, const RowSpans& spans) {
  const ColumnSteps steps(log, witness, spans);
  const double deviation = spread_of(log, witness.column, spans).deviation;
  Leaps leaps;
  for (std::size_t k = 0; k < steps.size(); ++k) {
    const double strength = steps.strength(k, kLeastLeap * deviation);
    if (strength == 0) continue;
    const double size = steps.excess(k);
    const bool large = strength > kLoneLeapStrength || std::abs(size) > kLoneLeapSize * deviation;
    leaps.push_back({steps.row(k - 1), steps.row(k), size, strength, large});
  }
  const auto states = static_cast<int>(log.columns.states.size());
  for (int j = 0; j < std::ssize(log.columns.inputs) && !leaps.empty(); ++j) {
    drop_answers(log, states + j, spans, steps, witness.role, leaps);
  }
  return leaps;
}

/// Narrows a leap to the rows that it shares with those of the columns, gives it the strength of
/// the strongest, and counts them.
std::size_t merge_leaps(Leap& leap, const std::vector<Leaps>& columns) {
  std::size_t count = 0;
  for (const Leaps& leaps : columns) {
    const auto other = std::ranges::upper_bound(leaps, leap.from, {}, &Leap::to);
    if (other == leaps.end() || other->from >= leap.to) continue;
    leap.from = std::max(leap.from, other->from);
    leap.to = std::min(leap.to, other->to);
    leap.strength = std::max(leap.strength, other->strength);
    ++count;
  }
  return count;
}

}  // namespace

std::vector<std::size_t> find_jumps(const Log& log, const std::vector<JumpWitness>& witnesses,
                                    std::vector<std::string>& warnings) {
  const RowSpans spans = unbroken_spans(log);
  std::vector<Leaps> columns;
  for (const JumpWitness& witness : witnesses) {
    columns.push_back(unexplained_leaps(log, witness, spans));
  }
  const bool by_position =
      std::ranges::count(witnesses, ColumnRole::position, &JumpWitness::role) > 0;

  std::vector<std::size_t> rows, ends;
  std::string names;
  for (std::size_t i = 0; i < witnesses.size(); ++i) {
    const ColumnRole role = witnesses[i].role;
    if (by_position ? role != ColumnRole::position : role == ColumnRole::speed) continue;
    const std::size_t before = ends.size();
    for (Leap leap : columns[i]) {
      if (leap.strength < kSupportedLeap) continue;
      const std::size_t count = merge_leaps(leap, columns);
      if (leap.strength < kClearLeap || (count == 1 && !leap.large)) continue;
      if (!by_position && 2 * count <= witnesses.size()) continue;
      ends.push_back(leap.to);
      // Rows between two readings may belong to either run, so they are cut off from both.
      rows.insert(rows.end(), {static_cast<std::size_t>(leap.from + 1), ends.back()});
    }
    if (ends.size() == before) continue;
    names += (names.empty() ? "" : ", ") + log.columns.states[witnesses[i].column];
  }
  for (std::vector<std::size_t>* list : {&rows, &ends}) {
    std::ranges::sort(*list);
    list->erase(std::unique(list->begin(), list->end()), list->end());
  }
  if (rows.empty()) return rows;
  warnings.push_back(fmt::format(
      "the log jumps in {} {} time {:.10g}, as if a new run began, so it was cut there. If a "
      "column numbers the runs, name it with {}; or give each run as a file of its own",
      names, ends.size() == 1 ? "at" : fmt::format("at {} places, first at", ends.size()),
      log.times[ends.front()], option("run")));
  return rows;
}

}  // namespace flexplore::detail
