#include "plan/limits/state_guard.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "support/require.hpp"
#include "support/state_bounds.hpp"

namespace flexplore::detail {
namespace {

constexpr int kPlans = 32;
constexpr double kLargestRisk = 1e100;
/// The newest step's share of a recent mean.
constexpr double kRecentShare = 0.05;
/// A distance is remembered only if it lasts longer than a burst of spikes that passed the gate.
constexpr int kLastingReadings = 4;
// The margin's least and greatest share of the room.
constexpr double kLeastMargin = 0.05;
constexpr double kMostMargin = 0.5;
/// The standard deviations of an estimate that the margin covers.
constexpr double kDeviations = 2;
/// A way back is in doubt once the risk has risen for so many steps, and the opposite input is
/// untried if it would teach this many nats for each output.
constexpr int kDoubtedRises = 4;
constexpr double kUntriedGain = 0.3;

}  // namespace

std::unique_ptr<StateGuard> StateGuard::make(const Planning& planning, const Limits& limits) {
  const Model& model = planning.dynamics.model();
  const Vector low = limit_values("state_min", limits.state_min, model.states(), -HUGE_VAL);
  const Vector high = limit_values("state_max", limits.state_max, model.states(), HUGE_VAL);
  for (int k = 0; k < model.states(); ++k) {
    require(low[k] < high[k], "state_min[{0}] is {1}, not below state_max[{0}], {2}", k, low[k],
            high[k]);
  }
  if (!has_state_bounds(limits)) return nullptr;
  return std::make_unique<StateGuard>(planning, low, high, limits.state_horizon);
}

StateGuard::StateGuard(const Planning& planning, Vector low, Vector high, int horizon)
    : planning_(planning),
      low_(std::move(low)),
      high_(std::move(high)),
      room_(Vector::Zero(low_.size())),
      lasting_room_(room_),
      distances_(Matrix::Zero(low_.size(), kLastingReadings)),
      errors_(room_),
      offsets_(low_.size(), low_.size()),
      search_(planning.limits, kPlans, horizon, true),
      next_backup_(search_.kept),
      margins_(Matrix::Zero(horizon + 1, low_.size())),
      paths_(kPlans, horizon, planning),
      disturbed_(static_cast<int>(low_.size()) + 1, horizon, planning),
      bias_(Matrix::Zero(disturbed_.count(), low_.size())),
      starts_(disturbed_.count(), planning.dynamics.columns()),
      predicted_(1, low_.size()),
      features_(planning.dynamics.model().parameter_count(), planning.dynamics.feature_width()),
      trial_(1, low_.size() + search_.kept.rows()),
      fallback_(search_.kept.rows()) {
  for (int k = 0; k < low_.size(); ++k) {
    if (std::isfinite(low_[k]) || std::isfinite(high_[k])) bounded_.push_back(k);
  }
}

void StateGuard::observe(Dynamics& dynamics, VectorIn point, VectorIn rate) {
  dynamics.predict(as_row(point), predicted_);
  predicted_ = (predicted_ - rate.transpose()).cwiseAbs2();
  if (predicted_.sum() < 1e100) errors_ += kRecentShare * (predicted_.transpose() - errors_);
}

void StateGuard::doubt(MatrixIn state_root, VectorIn rate_variances) {
  estimated_ = true;
  offsets_ = state_root.transpose();
  if (rate_variances.sum() < 1e100) errors_ = rate_variances;
}

void StateGuard::prepare(Information& information, VectorIn x, bool familiar, double delay) {
  const int d = static_cast<int>(x.size());
  const int horizon = paths_.horizon();
  bias_.diagonal() = errors_.cwiseSqrt();
  starts_.leftCols(d).rowwise() = x.transpose();
  if (estimated_) starts_.topLeftCorner(d, d) += offsets_;
  planning_.history.play_out(planning_.dynamics, delay, starts_, &bias_);
  disturbed_.roll_out(search_.kept, starts_.leftCols(d), bias_);
  // exp(gain) is the factor by which the predictive deviation exceeds that of familiar points.
  planning_.dynamics.features(disturbed_.at((horizon + 1) / 2).middleRows(d, 1), features_);
  const double novelty =
      estimated_ ? kDeviations
                 : std::exp(information.gain(features_) / static_cast<double>(features_.cols()));

  for (const int k : bounded_) {
    const double range = high_[k] - low_[k];
    const double distance = std::min(x[k] - low_[k], high_[k] - x[k]);
    if (familiar) {
      auto latest = distances_.row(k);
      for (int i = kLastingReadings - 1; i > 0; --i) latest[i] = latest[i - 1];
      latest[0] = std::abs(distance);
      lasting_room_[k] = std::max(lasting_room_[k], latest.minCoeff());
    }
    room_[k] =
        std::isfinite(range) ? range / 2 : std::max({lasting_room_[k], std::abs(distance), 1e-15});
    for (int t = 1; t <= horizon; ++t) {
      const auto states = disturbed_.at(t).col(k).array();
      const double spread = novelty * (states.head(d) - states(d)).abs().sum();
      margins_(t, k) = std::fmin(kLeastMargin * room_[k] + spread, kMostMargin * room_[k]);
    }
  }
  excess_ = 0;
  add_excesses(as_row(x), Eigen::Map<Vector>(&excess_, 1));
  if (familiar)
    recent_excess_ += kRecentShare * (std::fmin(excess_, kLargestRisk) - recent_excess_);
}

double StateGuard::violation(int k, int ahead, double value) const {
  if (!std::isfinite(value)) return HUGE_VAL;
  const double margin = margins_(std::min(ahead, paths_.horizon()), k);
  const double excess = std::max(low_[k] - value, value - high_[k]) + margin;
  return excess > 0 ? (excess / room_[k]) * (1 + excess / room_[k]) : 0;
}

double StateGuard::violation(const Trajectories& paths, int c) const {
  double sum = 0;
  for (const int k : bounded_) {
    for (int t = 1; t <= paths.horizon(); ++t) sum += violation(k, t, paths.at(t)(c, k));
  }
  return sum;
}

void StateGuard::add_violations(MatrixIn points, int ahead, VectorOut sums) const {
  for (const int k : bounded_) {
    for (Eigen::Index c = 0; c < points.rows(); ++c) sums[c] += violation(k, ahead, points(c, k));
  }
}

void StateGuard::add_excesses(MatrixIn points, VectorOut sums) const {
  for (const int k : bounded_) {
    const auto values = points.col(k).array();
    sums.array() += (low_[k] - values).max(values - high_[k]).max(0.0) / room_[k];
  }
}

PlanSearch::Choice StateGuard::search(Generator& generator, VectorIn x, const VectorOut* first) {
  search_.propose_stretches(generator);
  // Doing as little as possible is always among the plans.
  fallback_.setZero();
  planning_.limits.confine(fallback_);
  search_.candidate(kPlans - 1).colwise() = fallback_;
  if (first != nullptr) {
    for (int c = 0; c < kPlans; ++c) search_.candidate(c).col(0) = *first;
  }
  paths_.roll_out(search_.candidates, x);

  // Among safe plans, the one that ends slowest and furthest inside leaves most room for later.
  const int end = paths_.horizon();
  return search_.choose(PlanSearch::Ties::first, [&](int c, const PlanSearch::Score& /*best*/) {
    const double risk = violation(paths_, c);
    double outmost = -HUGE_VAL;
    for (const int k : bounded_) {
      const double last = paths_.at(end)(c, k);
      const double onward = last + 0.5 * end * (last - paths_.at(end - 1)(c, k));
      outmost = std::max(outmost, std::max(low_[k] - onward, onward - high_[k]) / room_[k]);
    }
    return PlanSearch::Score(risk, risk < HUGE_VAL ? outmost : 0);
  });
}

bool StateGuard::try_opposite(Information& information, VectorIn x, VectorOut u) {
  planning_.limits.middle(fallback_);
  fallback_ = 2 * fallback_ - u;
  planning_.limits.confine(fallback_);
  trial_ << x.transpose(), (planning_.limits.nominal() + fallback_).transpose();
  planning_.dynamics.features(trial_, features_);
  if (!(information.gain(features_) > kUntriedGain * static_cast<double>(features_.cols()))) {
    return false;
  }
  u = fallback_;
  return true;
}

bool StateGuard::steer(Generator& generator, Information& information, VectorIn x, VectorOut u) {
  const auto [with_u, score] = search(generator, x, &u);
  const double risk = score.first;
  next_backup_ = search_.candidate(with_u);
  bool steered = false;
  const double before = std::exchange(risk_, std::min(risk, kLargestRisk));
  if (risk > 0) {
    const auto [without_u, free_score] = search(generator, x, nullptr);
    const double least = free_score.first;
    if (least < risk || least == HUGE_VAL) {
      next_backup_ = search_.candidate(without_u);
      steered =
          paths_.at(0).row(without_u).tail(u.size()).transpose() != planning_.limits.nominal() + u;
      u = paths_.first(without_u);
      risk_ = std::min(least, kLargestRisk);
    }
  }
  rises_ = risk_ > before ? std::min(rises_ + 1, kDoubtedRises) : 0;
  if (rises_ == kDoubtedRises && !estimated_ && try_opposite(information, x, u)) {
    rises_ = 0;
    steered = true;
  }
  search_.advance(next_backup_, next_backup_.rightCols(1));
  return steered;
}

void StateGuard::serialize(Archive& archive) {
  archive.numbers(lasting_room_);
  if (archive.version() >= 2) {
    archive.numbers(distances_);
    archive.number(risk_);
    archive.integer(rises_, 0, kDoubtedRises);
  }
  if (archive.version() >= 3) archive.number(recent_excess_);
  archive.numbers(errors_);
  archive.numbers(search_.kept);
}

}  // namespace flexplore::detail
