#include "plan/limits/input_limits.hpp"

#include <cmath>
#include <limits>

#include "support/require.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
constexpr double kLargestInput = 1e15;

/// from + step, rounded so that its distance from `from` is at most |step| in floating point.
double within(double from, double step) {
  double to = from + step;
  while (std::abs(to - from) > std::abs(step)) to = std::nextafter(to, from);
  return to;
}

}  // namespace

Vector limit_values(std::string_view name, const std::vector<double>& list, int size,
                    double otherwise) {
  if (list.empty()) return Vector::Constant(size, otherwise);
  require_size(name, std::ssize(list), size);
  for (int i = 0; i < size; ++i) require(!std::isnan(list[i]), "{}[{}] is not a number", name, i);
  return Eigen::Map<const Vector>(list.data(), size);
}

InputLimits::InputLimits(int inputs, double gamma, const Limits& limits)
    : gamma_(gamma),
      // A few roundings of margin let the norm hold however the caller sums it.
      radius_(inputs == 1 ? HUGE_VAL : gamma * (1 - (2 + inputs) * kEpsilon)),
      bounds_{limit_values("input_min", limits.input_min, inputs, -HUGE_VAL),
              limit_values("input_max", limits.input_max, inputs, HUGE_VAL)},
      reachable_(bounds_),
      rate_(limit_values("input_rate", limits.input_rate, inputs, HUGE_VAL)),
      has_rate_(rate_.minCoeff() < HUGE_VAL),
      ball_(inputs),
      candidate_(inputs),
      slope_(inputs) {
  require(gamma >= 1 / kLargestInput, "gamma is {}; it must be positive", gamma);
  for (int j = 0; j < inputs; ++j) {
    require(bounds_.low[j] <= bounds_.high[j], "input_min[{0}] is {1}, above input_max[{0}], {2}",
            j, bounds_.low[j], bounds_.high[j]);
    require(rate_[j] > 0, "input_rate[{}] is {}; it must be positive", j, rate_[j]);
    require(std::min(gamma, std::max(-bounds_.low[j], bounds_.high[j])) <= kLargestInput,
            "input {} is unbounded; give gamma, or input_min and input_max (at most 1e15)", j);
  }
  rest_ = Vector::Zero(inputs).cwiseMax(bounds_.low).cwiseMin(bounds_.high);
  require(rest_.cwiseAbs().maxCoeff() <= kLargestInput,
          "the input bounds allow no input up to 1e15");
  needs_nominal_ = rest_.norm() > std::min(gamma, radius_);
  centred_ = needs_nominal_ ? 1 : 0;
  nominal_ = centred_ * rest_;
  shape();
  count_from(rest_);
}

void InputLimits::check(const Nominal& nominal) const {
  if (!nominal) {
    if (!needs_nominal_) return;
    refuse(
        "the input bounds allow no input within gamma: the smallest has the norm {}, and gamma is "
        "{}. Such limits need a nominal input at every step",
        rest_.norm(), gamma_);
  }
  require_finite("nominal", *nominal, rest_.size());
  require(nominal->cwiseAbs().maxCoeff() <= kLargestInput, "nominal has a value beyond 1e15");
  require(gamma_ <= kLargestInput,
          "nominal needs gamma, the most that may be added to it (at most 1e15)");
}

void InputLimits::centre_on(const Nominal& nominal) {
  if (nominal) {
    nominal_ = *nominal;
    centred_ = 1;
  } else if (centred_ != 0) {
    nominal_.setZero();
  } else {
    return;
  }
  shape();
}

void InputLimits::shape() {
  always_.low = (bounds_.low - nominal_).cwiseMax(-gamma_).cwiseMin(bounds_.high - nominal_);
  always_.high = (bounds_.high - nominal_).cwiseMin(gamma_).cwiseMax(bounds_.low - nominal_);
  const double side = gamma_ / std::sqrt(rest_.size());
  cube_.low = always_.low.cwiseMax(-side);
  cube_.high = always_.high.cwiseMin(side);
  if ((cube_.low.array() > cube_.high.array()).any()) cube_ = always_;
  now_ = always_;
}

void InputLimits::count_from(VectorIn sum) {
  if (!has_rate_) return;
  for (Index j = 0; j < sum.size(); ++j) {
    reachable_.low[j] = std::max(bounds_.low[j], within(sum[j], -rate_[j]));
    reachable_.high[j] = std::min(bounds_.high[j], within(sum[j], rate_[j]));
    const double low = reachable_.low[j] - nominal_[j], high = reachable_.high[j] - nominal_[j];
    now_.low[j] = std::min(std::max(always_.low[j], low), high);
    now_.high[j] = std::max(std::min(always_.high[j], high), low);
  }
}

void InputLimits::add_nominal(VectorOut u) const {
  if (centred_ == 0) return;
  for (Index j = 0; j < u.size(); ++j) {
    u[j] = std::min(std::max(within(nominal_[j], u[j]), reachable_.low[j]), reachable_.high[j]);
  }
}

bool InputLimits::is_credible(VectorIn sum) const {
  if (centred_ == 0) {
    return ((sum - rest_).array().abs() <= 20 * amplitude().array() + rest_.array().abs()).all();
  }
  const auto sizes = nominal_.array().abs().max(rest_.array().abs()) + gamma_;
  const auto inside = sum.array() >= bounds_.low.array() && sum.array() <= bounds_.high.array() &&
                      (bounds_.high - bounds_.low).array() <= kLargestInput;
  return (inside || sum.array().abs() <= 20 * sizes).all();
}

void InputLimits::serialize(Archive& archive) {
  archive.integer(centred_, 0, 1);
  if (centred_ != 0) archive.numbers(nominal_);
  if (needs_nominal_) centred_ = 1;
  require(nominal_.cwiseAbs().maxCoeff() <= kLargestInput, "the nominal input is out of range");
  shape();
}

void InputLimits::stretch(const Box& box, double most, VectorOut u) const {
  const auto clipped = [&](double t) { return (t * u).cwiseMax(box.low).cwiseMin(box.high); };
  const auto fits = [&](double t) { return clipped(t).norm() <= radius_; };
  double t = most;
  if (!fits(most)) {
    // Usually no bound is touched, and plain scaling is the answer.
    t = std::min(most, radius_ / u.stableNorm() * (1 - 2 * kEpsilon));
    if (!fits(t) || clipped(t) != t * u) {
      double high = std::max(t, 1e-300);
      while (high < most && fits(high)) high *= 4;
      high = std::min(high, most);
      t = 0;  // the box's smallest input, which stands even if it is not in the ball
      for (int halving = 0; halving < 52; ++halving) {
        const double middle = (t + high) / 2;
        (fits(middle) ? t : high) = middle;
      }
    }
  }
  u = clipped(t);
}

void InputLimits::furthest(const Box& box, VectorOut u) const {
  u /= std::max(u.cwiseAbs().maxCoeff(), 1e-300);
  stretch(box, 1e30, u);
}

void InputLimits::draw_extreme(Generator& generator, VectorOut u) const {
  for (double& value : u) value = u.size() == 1 ? generator.below(2) - 0.5 : generator.normal();
  furthest(always_, u);
}

void InputLimits::from_cube(VectorOut u) const {
  u = ((cube_.high + cube_.low).array() + u.array() * (cube_.high - cube_.low).array()) / 2;
}

// A convex function rises, or stays, with each jump to the point furthest along its gradient.
double InputLimits::climb(MatrixIn q, VectorIn b) {
  furthest(now_, candidate_);
  slope_ = q.lazyProduct(candidate_) - b;
  double value = candidate_.dot(slope_ - b);
  for (int jump = 0; jump < 100 && !slope_.isZero(0); ++jump) {
    candidate_ = slope_;
    furthest(now_, candidate_);
    slope_ = q.lazyProduct(candidate_) - b;
    const double before = std::exchange(value, candidate_.dot(slope_ - b));
    if (value - before <= 1e-10 * std::abs(value)) break;
  }
  return value;
}

void InputLimits::maximize(MatrixIn q, VectorIn b, VectorOut u) {
  const Index m = rest_.size();
  require_shape("Q", q, m, m);
  require_size("b", b.size(), m);
  require_size("u", u.size(), m);
  if (m == 1) {
    u[0] = q(0, 0) * (now_.high[0] + now_.low[0]) >= 2 * b[0] ? now_.high[0] : now_.low[0];
    return;
  }
  if (radius_ < HUGE_VAL) {
    ball_.maximize(q, b, radius_, u);
    if ((u.array() >= now_.low.array() && u.array() <= now_.high.array()).all()) return;
  } else {
    u = -b;
  }

  // Climb from that point and from every corner, or from some of them if there are many.
  constexpr Index kCornerBits = 6;
  Generator corners(0);
  candidate_ = u;
  double best = climb(q, b);
  u = candidate_;
  for (std::uint64_t corner = 0; corner < 1U << std::min(m, kCornerBits); ++corner) {
    for (Index j = 0; j < m; ++j) {
      candidate_[j] = ((j < kCornerBits ? corner >> j : corners.bits()) & 1U) != 0 ? 1 : -1;
    }
    if (const double value = climb(q, b); value > best) {
      best = value;
      u = candidate_;
    }
  }
}

}  // namespace flexplore::detail
