#include "estimate/rivals/stale_samples.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace flexplore::detail {
namespace {

/// Fewer holds than this are no pattern.
constexpr std::size_t kFewestHolds = 20;
/// A coarse sensor stands still by itself between changes of one or two of its steps. Between
/// larger ones, noise makes it do so in under 3% of its readings.
constexpr double kCoarseSteps = 2.5, kLeastRepeated = 0.1;
/// The central difference of a true position misses its speed by a sixth of the speed's second
/// difference, and any other by more. A computed speed misses by under a tenth of that.
constexpr double kDifferenceMisfit = 1.0 / 60;
/// A fast state, such as a motor's current, is nearly some multiple of another's difference. So at
/// any gain but 1, the two must agree as only printed numbers do.
constexpr double kScaledMisfit = 1e-4;
/// Successive changes correlate by -1/2 if the values are independent, and by 0 in a random walk.
constexpr double kRoughInput = -0.25;

/// Equal values between two changes, with no jump in them.
struct Hold {
  int first, length;
  double entered, left;  ///< the two changes
};

template <class Value>
std::vector<Hold> holds_of(const Samples& samples, const Value& value) {
  std::vector<Hold> holds;
  Hold hold{0, 0, NAN, NAN};
  for (int t = 1; t < samples.size(); ++t) {
    const double change = samples[t].is_jump() ? NAN : value(t) - value(t - 1);
    if (change == 0) continue;
    if (!std::isnan(hold.entered + change))
      holds.push_back({hold.first, t - hold.first, hold.entered, change});
    hold = {t, 0, change, NAN};
  }
  return holds;
}

int median_length(std::vector<Hold> holds) {
  const auto middle = holds.begin() + std::ssize(holds) / 2;
  std::ranges::nth_element(holds, middle, {}, &Hold::length);
  return middle->length;
}

double least_change(const std::vector<Hold>& holds) {
  double least = HUGE_VAL;
  for (const Hold& hold : holds) least = std::min(least, std::abs(hold.left));
  return least;
}

/// Whether a reading often stands still, and otherwise moves by whole multiples of one step.
bool is_coarse(const std::vector<Hold>& holds) {
  const double step = least_change(holds);
  const auto is_whole = [&](const Hold& hold) {
    return std::abs(std::remainder(hold.left / step, 1)) < kSmall;
  };
  return std::ranges::all_of(holds, is_whole) &&
         static_cast<double>(std::ranges::count(holds, 1, &Hold::length)) <
             (1 - kLeastRepeated) * static_cast<double>(holds.size());
}

/// The most samples for which a reading is repeated, or 1.
int repeat_period(const Samples& samples, const std::vector<Hold>& holds) {
  int common = 0;
  for (const Hold& hold : holds) common = std::gcd(common, hold.length);
  const double resolution = least_change(holds);
  if (common > 1) return common;
  // Where the clocks do not agree, the holds have two lengths. A much longer one is a rest.
  const int longest = median_length(holds) + 1;
  double repeats = 0;
  for (const Hold& hold : holds) {
    const bool moves =
        std::min(std::abs(hold.entered), std::abs(hold.left)) > kCoarseSteps * resolution;
    if (moves && hold.length <= longest) repeats += hold.length - 1;
  }
  return repeats > kLeastRepeated * samples.size() ? longest : 1;
}

/// Returns the samples for each reading that is left.
double drop_repeats(Samples& samples, int sensor, int period) {
  double last = NAN, before = 0, after = 0;
  for (int t = 0, age = 0; t < samples.size(); ++t) {
    double& reading = samples.reading(t)[sensor];
    if (std::isnan(reading)) continue;
    age = reading == last ? (age + 1) % period : 0;
    last = reading;
    ++before;
    if (age > 0) reading = NAN;
    after += age > 0 ? 0 : 1;
  }
  return before / after;
}

/// Whether `speed` is a fixed multiple of the changes of `position`, backwards or centred.
bool is_difference(const Experiment& experiment, int speed, int position) {
  const Samples& samples = experiment.samples;
  // Sums of squares and products: of the speed, of its second difference, and of each difference.
  double squares = 0, bends = 0;
  std::array<double, 2> products{}, powers{};
  std::array<int, 3> rows{-1, -1, -1};
  std::size_t count = 0;
  for (int t = 0; t < samples.size(); ++t) {
    if (samples[t].is_jump()) rows = {-1, -1, -1};
    if (std::isnan(samples[t].reading[speed] + samples[t].reading[position])) continue;
    rows = {rows[1], rows[2], t};
    if (rows[0] < 0) continue;
    const auto v = [&](int k) { return samples[rows.at(k)].reading[speed]; };
    ++count;
    squares += v(1) * v(1);
    bends += std::pow(v(0) - 2 * v(1) + v(2), 2);
    for (const int ahead : {0, 1}) {
      const double change =
          experiment.sensors.difference(position, samples[rows.at(1 + ahead)].reading[position],
                                        samples[rows[0]].reading[position]);
      const double rate = change / (samples[rows[1]].duration + ahead * samples[t].duration);
      products.at(ahead) += rate * v(1);
      powers.at(ahead) += rate * rate;
    }
  }
  const auto fits = [&](int ahead) {
    // Rounding in the sums must not pass for a perfect fit.
    const double misfit = std::abs(squares - std::pow(products.at(ahead), 2) / powers.at(ahead));
    const bool is_plain = std::abs(products.at(ahead) / powers.at(ahead) - 1) < kDifferenceMisfit;
    return misfit + 1e-13 * squares <
           std::pow(is_plain ? kDifferenceMisfit : kScaledMisfit, 2) * bends;
  };
  return count >= kFewestHolds && (fits(0) || fits(1));
}

/// The column of a row that has the newest input that a closed line knows.
int newest_input(const Experiment& experiment, int j) {
  const Model& model = experiment.dynamics.model();
  const DelayLine& delay_line = experiment.dynamics.delay_line();
  return delay_line.column_of(delay_line.lag(), model.states(), model.inputs()) + j;
}

std::vector<Hold> input_holds(const Samples& samples, int column) {
  return holds_of(samples, [&](int t) { return samples[t].point[column]; });
}

}  // namespace

std::vector<Term> drop_stale_readings(Experiment& experiment) {
  Samples& samples = experiment.samples;
  std::vector<Term> terms;
  const int sensors = experiment.sensors.size();
  for (int j = 0; j < sensors; ++j) {
    const std::vector<Hold> holds = holds_of(samples, [&](int t) { return samples[t].reading[j]; });
    if (holds.size() < kFewestHolds) continue;
    double& least = experiment.prior.least_noise[j];
    if (!experiment.prior.noise_is_given && is_coarse(holds))
      least = std::max(least, std::pow(least_change(holds), 2) / 12);
    const int period = repeat_period(samples, holds);
    if (period == 1) continue;
    terms.push_back({.form = Form::repeats,
                     .port = Port::reading,
                     .target = j,
                     .size = drop_repeats(samples, j, period)});
  }
  for (int speed = 0; speed < sensors; ++speed) {
    for (int position = 0; position < sensors; ++position) {
      if (position == speed || !is_difference(experiment, speed, position)) continue;
      terms.push_back({.form = Form::difference,
                       .port = Port::reading,
                       .target = speed,
                       .source = position,
                       .size = 0.5});
      for (int t = 0; t < samples.size(); ++t) samples.reading(t)[speed] = NAN;
    }
  }
  return terms;
}

std::optional<Term> smooth_input_of(const Experiment& experiment) {
  if (experiment.dynamics.delay_line().hold == InputHold::linear) return std::nullopt;
  for (int j = 0; j < experiment.dynamics.model().inputs(); ++j) {
    const std::vector<Hold> holds = input_holds(experiment.samples, newest_input(experiment, j));
    double products = 0, squares = 0;
    for (const Hold& hold : holds) {
      products += hold.entered * hold.left;
      squares += hold.left * hold.left;
    }
    if (holds.size() < kFewestHolds || products < kRoughInput * squares) continue;
    // A held value is on average half its hold late.
    return Term{.form = Form::smooth_input,
                .port = Port::input,
                .target = Term::kAll,
                .size = -median_length(holds) / 2.0};
  }
  return std::nullopt;
}

Experiment with_smooth_inputs(const Experiment& experiment) {
  const int m = experiment.dynamics.model().inputs();
  DelayLine line = experiment.dynamics.delay_line();
  if (!line.fresh) line = line.logged(InputHold::linear, false);
  line.hold = InputHold::linear;
  Experiment other = experiment.with_line(line);
  const int d = other.dynamics.model().states();
  for (int column = d; column < d + line.count * m; ++column) {
    const std::vector<Hold> holds = input_holds(other.samples, column);
    if (holds.empty()) continue;
    const int longest = median_length(holds) + 1;
    for (std::size_t i = 0; i < holds.size(); ++i) {
      const auto [first, length, entered, left] = holds[i];
      const bool goes_on = i + 1 < holds.size() && holds[i + 1].first == first + length;
      const double next = goes_on ? holds[i + 1].left : left;
      for (int k = 1; k < length && length <= longest; ++k) {
        const double s = static_cast<double>(k) / length;
        const double bend = (1 - s) * (left - entered) + s * (next - left);
        other.samples.guess(first + k, column + 1)[column] += s * (left - (1 - s) * bend / 2);
      }
    }
  }
  return other;
}

}  // namespace flexplore::detail
