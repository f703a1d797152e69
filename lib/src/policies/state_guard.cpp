#include "policies/state_guard.hpp"

#include <cmath>

#include "support/require.hpp"

namespace flexplore::detail {
namespace {

constexpr int kPlans = 32;
// The margin's least and greatest share of the room.
constexpr double kLeastMargin = 0.05;
constexpr double kMostMargin = 0.5;

}  // namespace

std::unique_ptr<StateGuard> StateGuard::make(const Model& model, const InputLimits& inputs,
                                             const Limits& limits) {
  const Vector low = limit_values("state_min", limits.state_min, model.states(), -HUGE_VAL);
  const Vector high = limit_values("state_max", limits.state_max, model.states(), HUGE_VAL);
  for (int k = 0; k < model.states(); ++k) {
    require(low[k] < high[k], "state_min[{0}] is {1}, not below state_max[{0}], {2}", k, low[k],
            high[k]);
  }
  require_between("state_horizon", limits.state_horizon, 1, 10'000);
  if (low.maxCoeff() == -HUGE_VAL && high.minCoeff() == HUGE_VAL) return nullptr;
  return std::make_unique<StateGuard>(model, inputs, low, high, limits.state_horizon);
}

StateGuard::StateGuard(const Model& model, const InputLimits& inputs, Vector low, Vector high,
                       int horizon)
    : inputs_(inputs),
      low_(std::move(low)),
      high_(std::move(high)),
      room_(Vector::Zero(model.states())),
      errors_(room_),
      backup_(inputs.last().replicate(1, horizon)),
      next_backup_(backup_),
      margins_(Matrix::Zero(horizon + 1, model.states())),
      plans_(kPlans, horizon, model, inputs),
      disturbed_(model.states() + 1, horizon, model, inputs),
      bias_(Matrix::Zero(model.states() + 1, model.states())),
      point_(1, model.states() + model.inputs()),
      predicted_(1, model.states()),
      features_(model.parameter_count(), model.feature_width()),
      fallback_(model.inputs()) {
  for (int k = 0; k < model.states(); ++k) {
    if (std::isfinite(low_[k]) || std::isfinite(high_[k])) bounded_.push_back(k);
  }
}

void StateGuard::observe(const Context& context, VectorIn z, VectorIn rate) {
  point_ = z.transpose();
  context.model.predict(point_, predicted_);
  predicted_ = (predicted_ - rate.transpose()).cwiseAbs2();
  if (predicted_.sum() < 1e100) errors_ += 0.05 * (predicted_.transpose() - errors_);
}

void StateGuard::prepare(const Context& context, VectorIn x) {
  const int d = static_cast<int>(x.size());
  const int horizon = plans_.horizon();
  for (int c = 0; c <= d; ++c) {
    disturbed_.plan(c) = backup_;
    if (c < d) bias_(c, c) = std::sqrt(errors_[c]);
  }
  disturbed_.roll_out(context, x, &bias_);
  // exp(gain) is the factor by which the predictive deviation exceeds that of familiar points.
  point_ = disturbed_.at((horizon + 1) / 2).row(d);
  context.model.features(point_, features_);
  const double novelty =
      std::exp(context.information.gain(features_) / static_cast<double>(features_.cols()));

  for (const int k : bounded_) {
    const double range = high_[k] - low_[k];
    const double distance = std::min(x[k] - low_[k], high_[k] - x[k]);
    if (std::isfinite(range)) {
      room_[k] = range / 2;
    } else if (std::abs(distance) < 1e15) {
      room_[k] = std::max({room_[k], std::abs(distance), 1e-15});
    }
    for (int t = 1; t <= horizon; ++t) {
      const auto states = disturbed_.at(t).col(k).array();
      const double spread = novelty * (states.head(d) - states(d)).abs().sum();
      margins_(t, k) = std::fmin(kLeastMargin * room_[k] + spread, kMostMargin * room_[k]);
    }
  }
}

double StateGuard::violation(const Plans& plans, int c) const {
  double sum = 0;
  for (const int k : bounded_) {
    for (int t = 1; t <= plans.horizon(); ++t) {
      const double value = plans.at(t)(c, k);
      if (!std::isfinite(value)) return HUGE_VAL;
      const double margin = margins_(std::min(t, plans_.horizon()), k);
      const double excess = std::max(low_[k] - value, value - high_[k]) + margin;
      if (excess > 0) sum += (excess / room_[k]) * (1 + excess / room_[k]);
    }
  }
  return sum;
}

std::pair<int, double> StateGuard::search(const Context& context, VectorIn x,
                                          const VectorOut* first) {
  plans_.draw(context.generator, backup_, true);
  // Doing as little as possible is always among the plans.
  fallback_.setZero();
  inputs_.confine(fallback_);
  plans_.plan(kPlans - 1).colwise() = fallback_;
  if (first != nullptr) {
    for (int c = 0; c < kPlans; ++c) plans_.plan(c).col(0) = *first;
  }
  plans_.roll_out(context, x);

  // Among safe plans, the one that ends slowest and furthest inside leaves most room for later.
  const int end = plans_.horizon();
  std::pair best(HUGE_VAL, HUGE_VAL);
  int chosen = kPlans - 1;
  for (int c = 0; c < kPlans; ++c) {
    std::pair score(violation(plans_, c), -HUGE_VAL);
    for (const int k : bounded_) {
      const double last = plans_.at(end)(c, k);
      const double onward = last + 0.5 * end * (last - plans_.at(end - 1)(c, k));
      score.second =
          std::max(score.second, std::max(low_[k] - onward, onward - high_[k]) / room_[k]);
    }
    if (score.first < HUGE_VAL && score < best) {
      best = score;
      chosen = c;
    }
  }
  return {chosen, best.first};
}

bool StateGuard::steer(const Context& context, VectorIn x, VectorOut u) {
  const auto [with_u, risk] = search(context, x, &u);
  next_backup_ = plans_.plan(with_u);
  bool steered = false;
  if (risk > 0) {
    const auto [without_u, least] = search(context, x, nullptr);
    if (least < risk || least == HUGE_VAL) {
      next_backup_ = plans_.plan(without_u);
      const auto first = plans_.at(0).row(without_u).tail(u.size()).transpose();
      steered = first != u;
      u = first;
    }
  }
  backup_ = next_backup_;
  Plans::advance(backup_);
  return steered;
}

void StateGuard::serialize(Archive& archive) {
  archive.numbers(room_);
  archive.numbers(errors_);
  archive.numbers(backup_);
}

}  // namespace flexplore::detail
