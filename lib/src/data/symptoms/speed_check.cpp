// Over a window of length T, a position q and its speed v obey
//
//     change of q = scale (integral of v + lag change of v) - offset T,
//
// to first order in the lag. Short windows suffer from the noise of q, and long ones from drift,
// so windows of every length are tried.

#include "data/symptoms/speed_check.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <numbers>
#include <string_view>

#include "support/angles.hpp"
#include "support/spelling.hpp"

namespace flexplore::detail {
namespace {

constexpr std::size_t kSpeedRows = 100'000;
constexpr std::size_t kFewestTravels = 12;
/// Windows whose error exceeds this many standard deviations hold a spike, and are dropped.
constexpr double kWildTravel = 4;
/// Every finding must hold by this many standard errors, since many window lengths are tried.
constexpr double kSpeedErrors = 5;
/// The mean square step of a speed over its mean square. It is 2 for white noise. Beyond this, the
/// readings say too little about what lies between them.
constexpr double kRoughestSpeed = 1.5;
/// An error of scale or offset below this share is usual for a calibrated sensor.
constexpr double kSpeedTolerance = 0.04;
/// In periods of the speed. Euler steps and backward differences are off by half a period.
constexpr double kLagAllowance = 0.5, kLeastLag = 0.75;
/// A wrong sign or scale must leave no more than this share of the position's travel unexplained.
constexpr double kScaleMisfit = 0.25;
// A fault must explain this share of the squared error. Feedback carries the position's noise into
// the speed, which can mimic a lesser one.
constexpr double kScaleGain = 0.5, kLagGain = 0.2;
// They disagree if this share of the squared travel is unexplained at every length, and if the
// errors of successive windows correlate this much, which no white noise makes them do.
constexpr double kDisagreement = 0.04, kLastingError = 0.6;

/// A reading of the position, with what the speed says at that time.
struct TravelMark {
  double time, position, speed, integral;
  bool follows;
};

/// The changes of a mark's members over a window.
struct Travel {
  double time, position, speed, integral;
};

struct TravelRecord {
  std::vector<TravelMark> marks;
  double period = 0;  ///< between two readings of the speed
  double roughness = 0, mean_square = 0;
};

/// Takes the turns of an angle from its speed if the two agree, as it may turn far between rows.
void count_turns_by_speed(std::vector<TravelMark>& marks) {
  double with_speed = 0, without = 0;
  const auto surplus = [&](std::size_t k) {
    return marks[k].position - marks[k - 1].position - marks[k].integral + marks[k - 1].integral;
  };
  for (std::size_t k = 1; k < marks.size(); ++k) {
    if (!marks[k].follows) continue;
    with_speed += std::abs(wrapped(surplus(k)));
    without += std::abs(marks[k].position - marks[k - 1].position);
  }
  if (2 * with_speed > without) return;
  for (std::size_t k = 1; k < marks.size(); ++k) {
    marks[k].position += wrapped(surplus(k)) - surplus(k);
  }
}

TravelRecord record_travel(const Log& log, const RowSpans& runs, const SpeedPair& pair,
                           bool wraps) {
  const RowSpans spans = sample_spans(runs, kSpeedRows);
  ColumnReadings positions = readings_of(log, pair.position, spans);
  unwrap_turns(positions, wraps);
  const ColumnReadings speeds = readings_of(log, pair.speed, spans);

  TravelRecord record;
  double integral = 0, count = 0;
  bool follows = false;
  auto position = positions.begin();
  for (std::size_t k = 1; k < speeds.size(); ++k) {
    const RowValue &from = speeds[k - 1], &to = speeds[k];
    follows = follows && to.follows;
    if (!to.follows) continue;
    const double start = log.times[from.row], duration = log.times[to.row] - start;
    const double first = pair.gain * from.value, change = pair.gain * to.value - first;
    for (; position != positions.end() && position->row <= to.row; ++position) {
      if (position->row < from.row) continue;
      const double time = log.times[position->row] - start;
      const double speed = first + change * time / duration;
      record.marks.push_back(
          {start + time, position->value, speed, integral + time * (first + speed) / 2, follows});
      follows = true;
    }
    integral += duration * (first + change / 2);
    record.period += duration;
    record.roughness += change * change;
    record.mean_square += first * first;
    ++count;
  }
  if (wraps) count_turns_by_speed(record.marks);
  record.roughness /= record.mean_square;
  record.period /= count;
  record.mean_square /= count;
  return record;
}

std::vector<Travel> travels_over(const std::vector<TravelMark>& marks, std::size_t length) {
  std::vector<Travel> travels;
  for (std::size_t k = 0, first = 0; k < marks.size(); ++k) {
    if (!marks[k].follows) first = k;
    if (k - first < length) continue;
    const TravelMark &from = marks[first], &to = marks[k];
    travels.push_back({to.time - from.time, to.position - from.position, to.speed - from.speed,
                       to.integral - from.integral});
    first = k;
  }
  return travels;
}

/// Least squares for position - known integral = main regressor + lead speed.
struct TravelFit {
  double main = 0, lead = 0, main_error = 0, lead_error = 0;
  double squares = 0;       ///< of the errors
  double main_squares = 0;  ///< what they would grow by without the main term
  double lead_weight = 0;   ///< they grow by this times the square of a change of the lead
  std::vector<double> errors{};

  TravelFit(const std::vector<Travel>& travels, double known, double Travel::* regressor) {
    double aa = 0, ab = 0, bb = 0, ay = 0, by = 0;
    for (const Travel& travel : travels) {
      const double a = travel.*regressor, b = travel.speed;
      const double y = travel.position - known * travel.integral;
      aa += a * a;
      ab += a * b;
      bb += b * b;
      ay += a * y;
      by += b * y;
    }
    const double determinant = aa * bb - ab * ab;
    main = (ay * bb - by * ab) / determinant;
    lead = (by * aa - ay * ab) / determinant;
    main_squares = main * main * determinant / bb;
    lead_weight = determinant / aa;
    // The standard errors let each window have a variance of its own.
    for (const Travel& travel : travels) {
      const double a = travel.*regressor, b = travel.speed;
      const double error = travel.position - known * travel.integral - main * a - lead * b;
      errors.push_back(error);
      squares += error * error;
      main_error += std::pow(error * (a * bb - b * ab) / determinant, 2);
      lead_error += std::pow(error * (b * aa - a * ab) / determinant, 2);
    }
    const double variance = squares / static_cast<double>(travels.size() - 2);
    main_error = std::sqrt(std::max(main_error, variance * bb / determinant));
    lead_error = std::sqrt(std::max(lead_error, variance * aa / determinant));
  }
};

/// What the windows of one length say.
struct SpeedVerdict {
  double misfit = HUGE_VAL;   ///< the unexplained share of the squared travel
  double scale = 1, lag = 0;  ///< each as it should be, unless it is clearly not
  double lag_errors = 0;      ///< by how many standard errors the lag stands out
  bool lasting = false;       ///< the errors of successive windows are alike
};

TravelFit fit_without_spikes(std::vector<Travel>& travels) {
  TravelFit fit(travels, 0, &Travel::integral);
  for (int pass = 0; pass < 2; ++pass) {
    const double limit = kWildTravel * std::sqrt(fit.squares / static_cast<double>(travels.size()));
    std::size_t kept = 0;
    for (std::size_t k = 0; k < travels.size(); ++k) {
      if (!(std::abs(fit.errors[k]) > limit)) travels[kept++] = travels[k];
    }
    if (kept == travels.size()) break;
    travels.resize(kept);
    fit = TravelFit(travels, 0, &Travel::integral);
  }
  return fit;
}

SpeedVerdict judge_travels(std::vector<Travel> travels, const TravelRecord& record) {
  const TravelFit fit = fit_without_spikes(travels);
  const auto count = static_cast<double>(travels.size());
  double moved = 0, integrals = 0, changes = 0, successive = 0;
  for (std::size_t k = 0; k < travels.size(); ++k) {
    moved += travels[k].position * travels[k].position;
    integrals += travels[k].integral * travels[k].integral;
    changes += travels[k].speed * travels[k].speed;
    if (k > 0) successive += fit.errors[k] * fit.errors[k - 1];
  }
  SpeedVerdict verdict;
  if (!std::isfinite(fit.squares / moved)) return verdict;
  verdict.misfit = fit.squares / moved;
  verdict.lasting =
      successive / fit.squares > std::max(kLastingError, kSpeedErrors / std::sqrt(count));

  const double lag = fit.lead / fit.main;
  const double beyond = std::abs(fit.lead) - kLagAllowance * record.period * std::abs(fit.main);
  if (verdict.misfit < kScaleMisfit && std::abs(lag) > kLeastLag * record.period &&
      beyond > kSpeedErrors * fit.lead_error &&
      beyond * beyond * fit.lead_weight > kLagGain / (1 - kLagGain) * fit.squares) {
    verdict.lag = lag;
    verdict.lag_errors = beyond / fit.lead_error;
  }

  // Noise in the speed shrinks the fitted scale, at most to the share that it explains. The
  // trapezoid rule on a rough speed, and the second order of a lag, bend it too.
  const double largest = fit.main * (1 + fit.squares / fit.main_squares);
  const double nearest = std::clamp(1.0, std::min(fit.main, largest), std::max(fit.main, largest));
  const double slack = kSpeedTolerance + record.roughness / 4 +
                       std::min(1.0, verdict.lag * verdict.lag * changes / integrals);
  const double wrong = std::abs(nearest - 1);
  const double scale_gain = fit.main_squares * std::pow(1 - 1 / fit.main, 2);
  const TravelFit shifted(travels, 1, &Travel::time);
  if (shifted.squares < fit.squares) {
    const bool clear = shifted.main_squares > kScaleGain / (1 - kScaleGain) * shifted.squares &&
                       std::abs(shifted.main) > kSpeedTolerance * std::sqrt(record.mean_square) +
                                                    kSpeedErrors * shifted.main_error;
    if (clear && shifted.squares < kScaleMisfit * moved) verdict.misfit = shifted.squares / moved;
  } else if (verdict.misfit < kScaleMisfit && wrong > kSpeedErrors * fit.main_error &&
             (nearest < 0 || std::abs(std::log(nearest)) > slack) &&
             scale_gain > kScaleGain / (1 - kScaleGain) * fit.squares) {
    verdict.scale = fit.main;
  }
  return verdict;
}

/// The scale of the length that fits best, and the lag that stands out most.
SpeedVerdict judge_all_lengths(const TravelRecord& record) {
  SpeedVerdict best, lagging;
  bool lasting = false;
  // Windows of two steps or more share so little of the speed's noise that it does not last.
  for (std::size_t length = 2;; length *= 2) {
    std::vector<Travel> travels = travels_over(record.marks, length);
    if (travels.size() < kFewestTravels) break;
    const SpeedVerdict verdict = judge_travels(std::move(travels), record);
    if (verdict.misfit < best.misfit) best = verdict;
    if (verdict.lag_errors > lagging.lag_errors) lagging = verdict;
    lasting = lasting || verdict.lasting;
  }
  best.lag = lagging.lag;
  best.lasting = lasting;
  return best;
}

/// The likely cause if the speed is this many times the position's rate.
std::string cause_of_speed_factor(double factor, const std::string& position,
                                  const std::string& speed) {
  constexpr double kDegrees = 180 / std::numbers::pi, kRound = 2 * std::numbers::pi;
  struct Cause {
    double factor;
    std::string_view text;
    std::string_view time_unit{};
  };
  static constexpr std::array kCauses{
      Cause{1e3, "If the time is in milliseconds, give {2}", "ms"},
      Cause{1e6, "If the time is in microseconds, give {2}", "us"},
      Cause{1e9, "If the time is in nanoseconds, give {2}", "ns"},
      Cause{1 / 60.0, "If the time is in minutes, give {2}", "min"},
      Cause{1 / 3600.0, "If the time is in hours, give {2}", "h"},
      Cause{60, "{1} may be per minute"},
      Cause{kDegrees, "{1} may be in degrees and {0} in radians"},
      Cause{1 / kDegrees, "{0} may be in degrees and {1} in radians"},
      Cause{60 / kRound, "{1} may be in rpm and {0} in radians"},
      Cause{kRound, "{0} may be in turns and {1} in radians"},
      Cause{1 / kRound, "{1} may be in turns and {0} in radians"}};
  const auto distance = [&](const Cause& cause) { return std::abs(factor / cause.factor - 1); };
  const Cause& nearest = *std::ranges::min_element(kCauses, {}, distance);
  if (distance(nearest) > 2 * kSpeedTolerance) {
    return fmt::format("Check the gear ratio, the units, and the time ({}, {})",
                       option("time_unit"), option("dt"));
  }
  return fmt::format(fmt::runtime(nearest.text), position, speed,
                     option("time_unit", nearest.time_unit));
}

std::string options_without_column(const Log& log, int column, const SensorLayout& layout) {
  std::string names, states;
  bool leading = true;
  for (int j = 0, kept = 0; j < std::ssize(layout.measured); ++j) {
    if (j == column) continue;
    names += (kept == 0 ? "" : ",") + log.columns.states[j];
    states += fmt::format("{}{}", kept == 0 ? "" : ",", layout.measured[j]);
    leading = layout.measured[j] == kept++ && leading;
  }
  std::vector given{option("output", names), option("states", std::to_string(layout.states))};
  // The command and Python take the columns for the first states, unless they are told otherwise.
  if (!leading || front_end() == FrontEnd::library) given.push_back(option("measured", states));
  return fmt::format("leave {} out with {}", log.columns.states[column],
                     fmt::join(given, option_separator()));
}

}  // namespace

void check_speed(const Log& log, const RowSpans& runs, const SpeedPair& pair, bool wraps,
                 const SensorLayout& layout, std::vector<std::string>& warnings) {
  const TravelRecord record = record_travel(log, runs, pair, wraps);
  if (!(record.roughness < kRoughestSpeed)) return;
  const SpeedVerdict verdict = judge_all_lengths(record);
  const std::string &position = log.columns.states[pair.position],
                    &speed = log.columns.states[pair.speed];
  const std::string remedy = options_without_column(log, pair.speed, layout);

  const double factor = 1 / std::abs(verdict.scale);
  if (verdict.lasting && verdict.misfit > kDisagreement && verdict.lag == 0) {
    warnings.push_back(fmt::format(
        "{0} disagrees with {1}: the model takes it for the rate of {1}, but at any scale it "
        "misses {2:.0f}% of that movement. Check the order of the columns and both sensors, or {3}",
        speed, position, 100 * std::sqrt(verdict.misfit), remedy));
  } else if (verdict.scale < 0) {
    warnings.push_back(fmt::format(
        "{0} has the wrong sign against {1}: it is {2:.3g} times what the changes of {1} imply. "
        "Negate whichever of them runs against the input, or {3}",
        speed, position, -factor, remedy));
  } else if (verdict.scale != 1) {
    warnings.push_back(fmt::format(
        "{0} has the wrong scale against {1}: it is {2:.4g} times what the changes of {1} imply. "
        "{3}. Otherwise convert the column, or {4}",
        speed, position, factor, cause_of_speed_factor(factor, position, speed), remedy));
  }
}

}  // namespace flexplore::detail
