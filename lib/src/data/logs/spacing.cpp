#include "data/logs/spacing.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "data/logs/faults.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"

namespace flexplore::detail {
namespace {

/// Fewer odd steps than this are rows that were lost or written twice, and no pattern.
constexpr std::size_t kFewestOddSteps = 8;

double step_to(const Sheet& sheet, std::size_t row) {
  return sheet.times[row] - sheet.times[row - 1];
}

std::vector<double> rising_steps(const Sheet& sheet) {
  std::vector<double> steps;
  steps.reserve(sheet.rows());
  for (std::size_t row = 1; row < sheet.rows(); ++row) {
    if (sheet.follows[row] && step_to(sheet, row) > 0) steps.push_back(step_to(sheet, row));
  }
  return steps;
}

/// The stretches in which the time neither falls nor takes a step over `longest`.
std::vector<Stretch> steady_stretches(const Sheet& sheet, double longest) {
  std::vector<Stretch> result;
  for (std::size_t row = 0; row < sheet.rows(); ++row) {
    const double step = row > 0 && sheet.follows[row] ? step_to(sheet, row) : -1;
    if (step < 0 || step > longest) result.push_back({row, row});
    ++result.back().end;
  }
  return result;
}

/// The step of the even times that are nearest to the printed ones, by least squares.
double even_step(const Sheet& sheet, std::span<const Stretch> stretches) {
  double products = 0, squares = 0;
  for (const auto [begin, end] : stretches) {
    for (std::size_t row = begin; row < end; ++row) {
      const double offset = static_cast<double>(row) - static_cast<double>(begin + end - 1) / 2;
      products += offset * (sheet.times[row] - sheet.times[begin]);
      squares += offset * offset;
    }
  }
  return squares > 0 ? products / squares : 0;
}

/// The width of the narrowest band around even times that holds each stretch's printed ones.
double scatter(const Sheet& sheet, std::span<const Stretch> stretches, double step) {
  double widest = 0;
  for (const auto [begin, end] : stretches) {
    double low = 0, high = 0;
    for (std::size_t row = begin; row < end; ++row) {
      const double off =
          sheet.times[row] - sheet.times[begin] - static_cast<double>(row - begin) * step;
      low = std::min(low, off);
      high = std::max(high, off);
    }
    widest = std::max(widest, high - low);
  }
  return widest;
}

/// Spaces each stretch from its first time on, and breaks between the stretches.
void space_evenly(Sheet& sheet, std::span<const Stretch> stretches, double step) {
  // A start that is this many steps from 0 would round the steps again.
  constexpr double kFarthestStart = 1e9;
  for (const auto [begin, end] : stretches) {
    if (begin > 0 && sheet.follows[begin] && step_to(sheet, begin) > 0) {
      sheet.gaps.add(sheet.times[begin]);
    } else if (begin > 0 && sheet.follows[begin] && sheet.times[begin] != 0) {
      sheet.backwards.add(sheet.lines[begin]);
    }
    sheet.follows[begin] = false;
  }
  for (const auto [begin, end] : stretches) {
    const double first = sheet.times[begin];
    const double start = std::abs(first) < kFarthestStart * step ? first : 0;
    for (std::size_t row = begin; row < end; ++row) {
      sheet.times[row] = start + static_cast<double>(row - begin) * step;
    }
  }
}

/// Leaves out the times that repeat at 0, which are runs of one row.
template <class Visit>
void each_step(const Sheet& sheet, std::span<const Stretch> stretches, Visit visit) {
  for (const auto [begin, end] : stretches) {
    for (std::size_t row = begin + 1; row < end; ++row) {
      const double step = step_to(sheet, row);
      if (step > 0 || sheet.times[row] != 0) visit(row, step);
    }
  }
}

/// NaN if a reading is missing.
double change_to(const Sheet& sheet, std::size_t row, std::size_t state) {
  return std::abs(sheet.at(row, state) - sheet.at(row - 1, state));
}

/// The printed steps, sorted into short and long ones.
struct StepCensus {
  double shortest = HUGE_VAL, longest = 0;
  bool two_lengths = true;
  std::size_t shorts = 0, longs = 0;

  StepCensus(const Sheet& sheet, std::span<const Stretch> stretches) {
    each_step(sheet, stretches, [&](std::size_t, double step) {
      shortest = std::min(shortest, step);
      longest = std::max(longest, step);
    });
    each_step(sheet, stretches, [&](std::size_t row, double step) {
      two_lengths &= is_short(step) || step >= longest - slack();
      // Rows of different sensors say nothing about the clock.
      std::size_t state = 0;
      while (state < sheet.states && std::isnan(change_to(sheet, row, state))) ++state;
      if (state < sheet.states) ++(is_short(step) ? shorts : longs);
    });
  }

  [[nodiscard]] double slack() const { return shortest == 0 ? 0 : 0.01 * (longest - shortest); }
  [[nodiscard]] bool is_short(double step) const { return step <= shortest + slack(); }
};

/// What the states say about the printed times.
struct StepVotes {
  std::size_t even = 0;    ///< states that move as far in a short step as in a long one
  std::size_t uneven = 0;  ///< states that move as the printed times say
};

StepVotes ask_states(const Sheet& sheet, std::span<const Stretch> stretches,
                     const StepCensus& steps) {
  // Changes are capped, so that a spike does not decide. A long step is at most two short ones.
  constexpr double kUsualShare = 0.8, kCap = 3;
  StepVotes votes;
  for (std::size_t state = 0; state < sheet.states; ++state) {
    std::vector<double> moves;
    each_step(sheet, stretches, [&](std::size_t row, double) {
      if (change_to(sheet, row, state) > 0) moves.push_back(change_to(sheet, row, state));
    });
    const double cap = kCap * quantile_of(std::move(moves), kUsualShare);
    double short_sum = 0, long_sum = 0, shorts = 0, longs = 0;
    each_step(sheet, stretches, [&](std::size_t row, double step) {
      const double change = change_to(sheet, row, state);
      if (std::isnan(change)) return;
      (steps.is_short(step) ? short_sum : long_sum) += std::min(change, cap);
      ++(steps.is_short(step) ? shorts : longs);
    });
    if (shorts == 0 || long_sum == 0) continue;
    const double half_way = (1 + steps.shortest / steps.longest) / 2;
    ++(short_sum / shorts > half_way * long_sum / longs ? votes.even : votes.uneven);
  }
  return votes;
}

/// Whether the steps differ by one in their last printed digit, and by enough to matter.
bool differ_by_a_digit(const StepCensus& steps) {
  constexpr double kMostTicks = 10.5;
  const double tick = steps.longest - steps.shortest;
  const auto is_whole = [](double x) { return std::abs(x - std::round(x)) < 0.02; };
  return steps.two_lengths && steps.shortest < kMostTicks * tick && is_whole(std::log10(tick)) &&
         is_whole(steps.shortest / tick);
}

}  // namespace

void count_times(Sheet& sheet, double dt) {
  for (std::size_t row = 0; row < sheet.rows(); ++row) {
    sheet.times[row] = static_cast<double>(row) * dt;
  }
}

void replace_times(Sheet& sheet, double dt) {
  // Even times would hide a lost row, so that is a gap too, unless the clock often jitters as much.
  constexpr double kLostRow = 1.5, kRare = 0.05, kTolerance = 0.02;
  const double usual = quantile_of(rising_steps(sheet), 0.5);
  const bool regular = quantile_of(rising_steps(sheet), 1 - kRare) < kLostRow * usual;
  const auto stretches = steady_stretches(sheet, (regular ? kLostRow : kGapRatio) * usual);
  const double printed = even_step(sheet, stretches);
  // A few rounded times do not tell their step.
  const double doubt =
      usual * static_cast<double>(stretches.size()) / static_cast<double>(sheet.rows());
  if (printed > 0 && std::abs(printed - dt) > kTolerance * dt + doubt) {
    sheet.warn(fmt::format("{} is {}, but the time column rises by {:.4g} a row", option("dt"), dt,
                           printed));
  }
  space_evenly(sheet, stretches, dt);
}

void undo_rounding(Sheet& sheet) {
  const double usual = quantile_of(rising_steps(sheet), 0.5);
  const auto stretches = steady_stretches(sheet, kGapRatio * usual);
  const StepCensus steps(sheet, stretches);
  if (steps.shorts < kFewestOddSteps || steps.longs == 0) return;
  const bool repeats = steps.shortest == 0;
  if (!repeats && (steps.longs < kFewestOddSteps || !differ_by_a_digit(steps))) return;
  // Times that rise can be true, so one state is enough to keep them.
  const StepVotes votes = ask_states(sheet, stretches, steps);
  if (votes.even == 0 || (!repeats && votes.uneven > 0)) return;

  // Rounding alone fills a band of one tick. A lost row would widen it by a step.
  const double tick = steps.longest - steps.shortest;
  const double step = even_step(sheet, stretches);
  const bool even = step > 0 && std::isfinite(step) &&
                    scatter(sheet, stretches, step) <= tick + std::min(step, tick) / 2;
  if (even) {
    space_evenly(sheet, stretches, step);
    sheet.warn(fmt::format(
        "the times were rounded to {:.3g} when printed, so the rows are taken as {:.6g} apart; "
        "{} sets that step",
        tick, step, option("dt")));
    return;
  }
  // A few repeats only break the log. Many leave only the steps that were rounded up.
  constexpr std::size_t kOneIn = 10;
  require(!repeats || kOneIn * steps.shorts < steps.shorts + steps.longs,
          "{}: {} of {} rows repeat the time of the row before, as if it was rounded when printed, "
          "and no even step explains them; print more digits, or give the step with {} (about "
          "{:.3g})",
          sheet.name, steps.shorts, sheet.rows(), option("dt"), step);
}

}  // namespace flexplore::detail
