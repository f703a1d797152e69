#include "estimate/rivals/term.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "support/angles.hpp"

namespace flexplore::detail {
namespace {

constexpr std::array kAnyValue{-HUGE_VAL, HUGE_VAL};
/// In half ranges of the input. Any more would leave little of it.
constexpr std::array kAnyCut{0.0, 0.8};
/// From a tenth of a step. A shorter lag would only make the equations stiff.
constexpr std::array kAnyLag{0.1 * kSmall, HUGE_VAL};
/// Dry friction reaches its size within this share of the speed's spread, give or take a factor e.
/// It may be from five times sharper to ten times softer, which is still no smooth function.
constexpr double kCreep = 0.02;
constexpr std::array kAnyCreep{-1.6 * kSmall, 2.3 * kSmall};
/// A sensor passes this share of its signal straight on: -1 for a delay, and more than 0 for a
/// digital filter. The value is a fifth of it.
constexpr std::array kAnyLead{-2 * kSmall, 1.8 * kSmall};

constexpr auto kFormEntries = std::to_array<FormEntry>(
    {{"delay",
      "a delay",
      1,
      0,
      kAnyValue,
      {},
      "the input seems to act {1} late, not {2}",
      "give {2}, or that number"},
     {"input-lag",
      "a lag",
      1,
      1,
      kAnyLag,
      {},
      "{0} seems to reach the plant through a lag of {1}",
      "add a state that follows {0} with that time constant"},
     {"sensor-lag", "a lag", 1, 2, kAnyLag, kAnyLead, "{0} seems to lag by {1}, as if filtered",
      "log {0} without a filter, or add a state for the filter and read that in observe"},
     {"sensor-offset",
      "an offset",
      1,
      1,
      kAnyValue,
      {},
      "{0} seems to have an offset of {1}",
      "subtract that, or add a parameter for it in observe"},
     {"sensor-offset",
      "a drifting offset",
      3,
      3,
      kAnyValue,
      {},
      "{0} seems to have an offset that drifts, of about {1}",
      "let the sensor settle, or add a constant state for the offset and read that in observe"},
     {"dry-friction", "dry friction", 1, 2, kAnyValue, kAnyCreep,
      "{0} seems to have dry friction of {1}, against the sign of {2}",
      "add to it a parameter times -tanh({2} / {1})"},
     {"input-shape",
      "a dead zone",
      1,
      1,
      kAnyCut,
      {},
      "{0} seems to have a dead zone of {1} on each side of {2}",
      "let the model take that much off {0}"},
     {"input-shape",
      "a dead zone",
      1,
      2,
      kAnyCut,
      {-1, 1},
      "{0} seems to have a dead zone of {1} on each side of {2}",
      "let the model take that much off {0}"},
     {"input-shape",
      "saturation",
      2,
      2,
      kAnyCut,
      {},
      "{0} seems to saturate, so that it acts only {2}",
      "clamp {0} in the model, or keep it within that range"},
     {"input-shape",
      "another gain in each direction",
      1,
      1,
      {-0.9, 0.9},
      {},
      "{0} seems to have another gain in each direction, which differs by {1} of the mean",
      "add a parameter times the magnitude of {0}"},
     {"load",
      "a constant load",
      1,
      1,
      kAnyValue,
      {},
      "{0} seems to have a constant load of {1}",
      "add a parameter to it"},
     {"load",
      "a drifting load",
      kMostValues,
      kMostValues,
      kAnyValue,
      {},
      "{0} seems to have a load that drifts, of about {1}",
      "add what causes it to the model, or let the rig settle"},
     {"change",
      "a change",
      1,
      1,
      kAnyValue,
      {},
      "{0} seems to have changed by {1}, {2}",
      "fit the parts before and after that apart"},
     {"other",
      "a smooth term",
      kMostValues,
      kMostValues,
      kAnyValue,
      {},
      "{0} seems to lack a smooth term in {2}, of about {1}",
      "add to it a function of {2}, such as the one that is drawn for this finding"},
     {"delay",
      "a smooth input",
      0,
      0,
      {},
      {},
      "the input seems to move between its logged values",
      "give {2}, and leave a cell empty where the input was not read anew"},
     {"load",
      "a drifting load",
      0,
      0,
      {},
      {},
      "a load that the model lacks seems to drift, and pushes {0} by about {1}",
      "the estimates allow for that, and the model's own predictions do not"},
     {"sensor-lag",
      "repeats",
      0,
      0,
      {},
      {},
      "each value of {0} is repeated for about {1}, as a slow sensor's is",
      "the estimates leave the repeats out; give a missing value where there is no new reading"},
     {"sensor-lag",
      "a difference",
      0,
      0,
      {},
      {},
      "{0} is a difference of {2}, and so no reading of its own",
      "the estimates leave it out; so should the sensors that are named"}});

/// Legendre's polynomials, which are held at their ends outside [-1, 1].
double polynomial(const double* own, int count, double s, double* slopes) {
  const double inside = std::clamp(s, -1.0, 1.0);
  double sum = 0, before = 0, now = 1, slope = 0;
  slopes[0] = 0;
  for (int k = 0; k < count; ++k) {
    slopes[1 + k] = weight_of_degree(k) * now;
    slopes[0] += inside == s ? weight_of_degree(k) * own[k] * slope : 0;
    sum += own[k] * slopes[1 + k];
    slope = (k + 1) * now + inside * slope;
    before = std::exchange(now, ((2 * k + 1) * inside * now - k * before) / (k + 1));
  }
  return sum;
}

/// In the term's own units.
double shaped(Form form, const double* own, double s, double* slopes) {
  switch (form) {
    case Form::friction: {
      const double creep = kCreep * std::exp(own[1] / kSmall), sign = std::tanh(s / creep);
      slopes[0] = -own[0] * (1 - sign * sign) / creep;
      slopes[1] = -sign;
      slopes[2] = -slopes[0] * s / kSmall;
      return -own[0] * sign;
    }
    case Form::dead_zone:
    case Form::moved_dead_zone: {
      const double away = s - (form == Form::dead_zone ? 0 : own[1]);
      const bool is_dead = std::abs(away) <= own[0];
      slopes[0] = is_dead ? -1 : 0;
      slopes[1] = is_dead ? 0 : -std::copysign(1, away);
      slopes[2] = -slopes[0];
      return is_dead ? -away : own[0] * slopes[1];
    }
    case Form::saturation: {
      const double below = own[0] - 1 - s, above = s - 1 + own[1];
      slopes[1] = below >= 0 ? 1 : 0;
      slopes[2] = above >= 0 ? -1 : 0;
      slopes[0] = slopes[2] - slopes[1];
      return slopes[1] * below + slopes[2] * above;
    }
    case Form::asymmetry:
      slopes[0] = std::copysign(1, s) * own[0];
      slopes[1] = std::abs(s);
      return own[0] * slopes[1];
    default:
      return polynomial(own, entry_of(form).values, s, slopes);
  }
}

}  // namespace

const FormEntry& entry_of(Form form) { return kFormEntries.at(static_cast<std::size_t>(form)); }

bool Term::is_static() const {
  return form >= Form::offset && form <= Form::other && form != Form::change;
}

double Term::shape() const {
  return form == Form::friction ? width * kCreep * std::exp(values[1] / kSmall)
                                : centre + width * values[1];
}

double Term::added(const double* own, double signal, double* slopes) const {
  const double value =
      shaped(form, own, ((wraps ? wrapped(signal) : signal) - centre) / width, slopes);
  slopes[0] /= width;
  for (int k = 0; k <= entry().values; ++k) slopes[k] *= scale;
  return scale * value;
}

void Term::write_secants(double signal, double* secants) const {
  std::array<double, kMostValues> own{};
  std::array<double, 1 + kMostValues> slopes{};
  const int sizes = entry().sizes;
  if (entry().size_range != kAnyCut) {
    added(own.data(), signal, slopes.data());
    std::copy_n(slopes.begin() + 1, sizes, secants);
    return;
  }
  for (int k = 0; k < sizes; ++k) {
    own.at(k) = kSmall;
    secants[k] = added(own.data(), signal, slopes.data()) / kSmall;
    own.at(k) = 0;
  }
}

}  // namespace flexplore::detail
