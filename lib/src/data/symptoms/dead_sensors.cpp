#include "data/symptoms/dead_sensors.hpp"

#include <algorithm>
#include <cmath>
#include <optional>

#include "data/symptoms/readings.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"

namespace flexplore::detail {
namespace {

// A freeze counts from this many readings, this share of all, and this many times as long as the
// column usually keeps a value. A shorter one may be a coarse sensor at a turning point.
constexpr double kFreezeReadings = 25, kFreezeShare = 0.03, kFreezeHolds = 20;
/// A column has come to rest by itself if it had slowed below this share of its mean pace, or if
/// its last readings moved by fewer than this many of its smallest step.
constexpr double kRestingPace = 0.05, kRestingQuanta = 2.5;
/// A step of this many mean steps into the freeze is a sensor that drops out, not a limit reached.
constexpr double kDropOutPace = 20;
constexpr std::size_t kPaceReadings = 5;
// A column goes on if it keeps this share of its spread. Friction can hold a machine against a
// weak input, so the inputs must keep more if they alone go on.
constexpr double kGoesOn = 0.3, kGoesOnAlone = 0.7;

// With fewer readings, a weak signal could pass for noise. More than the most add nothing.
constexpr std::size_t kFewestNoiseReadings = 500, kMostNoiseRows = 20'000;
constexpr int kNoiseLags = 8;
constexpr std::size_t kWanderReadings = 16;
/// Noise reaches this many standard errors in one of some hundred correlations once in 100 logs.
constexpr double kNoiseErrors = 3.9;

/// The readings from `first` to `last` are equal.
struct Freeze {
  std::size_t first = 0, last = 0;
  bool at_limit = false;  ///< they are the column's lowest or highest, and were reached gradually
};

/// The longest run of equal readings, if it is long and cuts a movement short.
std::optional<Freeze> sudden_freeze(const ColumnReadings& readings, const ReadingSpread& spread) {
  Freeze longest;
  double changes = 0, travel = 0, quantum = HUGE_VAL;
  for (std::size_t k = 1, first = 0; k < readings.size(); ++k) {
    const double step = std::abs(readings[k].value - readings[k - 1].value);
    if (step > 0) {
      first = k;
      ++changes;
      travel += step;
      quantum = std::min(quantum, step);
    } else if (first > kPaceReadings && k - first > longest.last - longest.first) {
      longest = {first, k};
    }
  }
  const auto length = static_cast<double>(longest.last - longest.first);
  const double moving = spread.count - length;
  if (length <
      std::max({kFreezeReadings, kFreezeShare * spread.count, kFreezeHolds * moving / changes})) {
    return {};
  }
  double lately = 0;
  for (std::size_t k = longest.first; k > longest.first - kPaceReadings; --k) {
    lately += std::abs(readings[k].value - readings[k - 1].value);
  }
  const double pace = lately / kPaceReadings / (travel / moving);
  if (pace < kRestingPace || lately < kRestingQuanta * quantum) return {};
  const double value = readings[longest.first].value;
  longest.at_limit = (value == spread.low || value == spread.high) && pace < kDropOutPace;
  return longest;
}

/// Whether the other columns show that the machine kept moving in these rows.
bool experiment_goes_on(const Log& log, int frozen, const RowSpan& rows) {
  const auto states = static_cast<int>(log.columns.states.size());
  const int width = states + static_cast<int>(log.columns.inputs.size());
  // The first half is left out, since a machine that is switched off takes a while to stop.
  const RowSpans late{{(rows.begin + rows.end) / 2, rows.end}};
  const RowSpans others{{0, rows.begin}, {rows.end, log.times.size()}};
  double liveliest_state = 0, quietest_input = HUGE_VAL;
  bool driven = false;
  for (int column = 0; column < width; ++column) {
    if (column == frozen) continue;
    const ReadingSpread inside = spread_of(log, column, late);
    const ReadingSpread outside = spread_of(log, column, others);
    if (outside.deviation == 0) continue;
    driven = driven || column >= states;
    const double share = inside.deviation / outside.deviation;
    if (column >= states) {
      quietest_input = std::min(quietest_input, share);
    } else if (share > 0) {
      liveliest_state = std::max(liveliest_state, share);
    } else if (inside.count > 0 && (inside.low >= outside.high || inside.high <= outside.low) &&
               log.points()(static_cast<Eigen::Index>(rows.begin), frozen) == 0) {
      return false;  // a speed of zero, while its position stands at an end stop
    }
  }
  // Under constant inputs a speed settles, while its position goes on.
  if (!driven) return width == states && liveliest_state >= kGoesOn;
  return quietest_input >= (liveliest_state >= kGoesOn ? kGoesOn : kGoesOnAlone);
}

/// Whether the means of many readings vary more than noise makes them, as with a weak, slow signal.
bool wanders(const ColumnReadings& readings, const ReadingSpread& spread) {
  const std::size_t blocks = readings.size() / kWanderReadings;
  double squares = 0;
  for (std::size_t block = 0; block < blocks; ++block) {
    double sum = 0;
    for (std::size_t k = 0; k < kWanderReadings; ++k) {
      sum += (readings[block * kWanderReadings + k].value - spread.mean) / spread.deviation;
    }
    squares += sum * sum / kWanderReadings - 1;
  }
  return squares > kNoiseErrors * std::sqrt(2 * static_cast<double>(blocks));
}

/// Whether the readings correlate with no recent value of any column, or with its square.
bool is_only_noise(const Log& log, int column, const RowSpans& spans) {
  const ColumnReadings readings = readings_of(log, column, spans);
  if (readings.size() < kFewestNoiseReadings) return false;
  const ReadingSpread own = spread_of(log, column, spans);
  const auto correlates = [&](const auto& partner) {
    double sum = 0, squares = 0;
    for (std::size_t k = kNoiseLags; k < readings.size(); ++k) {
      const double value = partner(k);
      if (!std::isfinite(value)) continue;
      sum += (readings[k].value - own.mean) * value;
      squares += value * value;
    }
    return std::abs(sum) > kNoiseErrors * own.deviation * std::sqrt(squares);
  };
  const auto points = log.points();
  for (int i = 0; i < points.cols(); ++i) {
    const int other = (column + i) % static_cast<int>(points.cols());  // its own past comes first
    const ReadingSpread spread = spread_of(log, other, spans);
    for (int lag = other == column ? 1 : 0; lag <= kNoiseLags; ++lag) {
      const auto value = [&](std::size_t k) {
        const int row = other == column ? readings[k - lag].row : readings[k].row - lag;
        return (points(row, other) - spread.mean) / spread.deviation;
      };
      if (correlates(value) || correlates([&](std::size_t k) { return value(k) * value(k) - 1; })) {
        return false;
      }
    }
  }
  return own.deviation > 0 && !wanders(readings, own);
}

[[noreturn]] void refuse_still_log(const std::vector<std::string>& names) {
  std::string list;
  for (std::size_t i = 0; i < names.size(); ++i) {
    list += (i == 0 ? "" : i + 1 == names.size() ? " and " : ", ") + names[i];
  }
  refuse(
      "{} never change{}, so the log says nothing about the model. Check that the sensor is "
      "connected, that the machine moved, and that these are the right columns",
      list, names.size() == 1 ? "s" : "");
}

}  // namespace

std::vector<bool> find_dead_sensors(const Log& log, std::vector<std::string>& warnings) {
  const std::vector<std::string>& names = log.columns.states;
  const RowSpans all{{0, log.times.size()}};
  std::vector<ReadingSpread> spreads;
  for (int column = 0; column < std::ssize(names); ++column) {
    spreads.push_back(spread_of(log, column, all));
  }
  const auto is_still = [](const ReadingSpread& spread) { return spread.low == spread.high; };
  if (std::ranges::all_of(spreads, is_still)) refuse_still_log(names);

  const auto diagnose = [&](int column) -> std::string {
    const ReadingSpread& spread = spreads[column];
    // In C++, only `measured` says that there are fewer columns than states.
    const std::string remedy =
        fmt::format("Check the sensor, or leave the column out with {} and {}", option("output"),
                    option(front_end() == FrontEnd::library ? "measured" : "states"));
    if (spread.count == 0) return fmt::format("has no readings. {}", remedy);
    if (is_still(spread)) {
      return fmt::format("never changes: it always reads {:g}. {}", spread.low + 0.0, remedy);
    }
    const ColumnReadings readings = readings_of(log, column, all);
    if (const auto freeze = sudden_freeze(readings, spread); freeze && !freeze->at_limit) {
      const std::size_t first = readings[freeze->first].row, last = readings[freeze->last].row;
      if (experiment_goes_on(log, column, {first, last + 1})) {
        return fmt::format(
            "stops changing at time {:.10g}, and reads {:g} for {} rows while the experiment goes "
            "on. Check the sensor, and cut those rows or empty their cells",
            log.times[first], readings[freeze->first].value + 0.0, last + 1 - first);
      }
    }
    if (!is_only_noise(log, column, sample_spans(all, kMostNoiseRows))) return {};
    return fmt::format(
        "never moves beyond its noise: it follows neither its own past nor another column. {}",
        remedy);
  };
  std::vector<bool> dead;
  for (int column = 0; column < std::ssize(names); ++column) {
    const std::string fault = diagnose(column);
    dead.push_back(!fault.empty());
    if (!fault.empty()) warnings.push_back(names[column] + " " + fault);
  }
  return dead;
}

}  // namespace flexplore::detail
