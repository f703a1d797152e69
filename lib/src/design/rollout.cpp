#include "design/rollout.hpp"

#include <algorithm>
#include <cmath>

#include "design/playback.hpp"
#include "estimate/information/eigen_pairs.hpp"
#include "estimate/kalman_recursion.hpp"
#include "model/parameter_names.hpp"
#include "model/roles.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

/// The variance that disturbs a state in a period, against the finest that a sensor resolves.
constexpr double kPlannedDisturbance = 1e-6;
/// The volume of all errors counts this much. It sees the sums of parameters that are not known by
/// themselves, and keeps those outside the focus well enough known for a fit to converge.
constexpr double kVolumeShare = 0.05;
constexpr Eigen::Index kMostTargetPoints = 2000;
/// A direction that matters less than this share of the most important one is left out.
constexpr double kLeastPurpose = 1e-8;
constexpr double kLooseTolerance = 1e-3;

Dynamics search_dynamics(const DesignTask& task, int stride) {
  const Integrator own = task.dynamics.integrator();
  if (own == Integrator::mujoco) return task.dynamics.coarse();
  const bool strides = stride > 1 || (task.longest_stride > 0 && own == Integrator::adaptive);
  return {task.model, strides ? Integrator::rk4 : own, task.options.dt, kLooseTolerance};
}

auto every(const double& first, Eigen::Index stride) {
  return PlanLanes::Map(&first, Eigen::InnerStride<>(stride));
}

void zero_if_not_finite(Matrix& values) {
  if (!std::isfinite(values.sum())) values = values.array().isFinite().select(values, 0);
}

}  // namespace

Rollout::Rollout(DesignTask& task, int stride, double margin)
    : task_(task),
      stride_(std::max(1, std::min(stride, task.longest_stride))),
      margin_(margin),
      dynamics_(search_dynamics(task, stride_)),
      d_(task.d),
      n_(static_cast<int>(task.learned.size())),
      p_(task.sensors.size()),
      lag_(static_cast<int>(std::lround(task.delay))),
      low_(with_margin(task.low, task.start, margin)),
      high_(with_margin(task.high, task.start, margin)),
      points_(kPlanLanes, d_ + task.m),
      rates_(kPlanLanes, d_),
      by_theta_(task.model.parameter_count(), kPlanLanes * d_),
      by_state_(kPlanLanes * d_, d_),
      outputs_(kPlanLanes, p_),
      outputs_by_theta_(by_theta_.rows(), kPlanLanes * p_),
      outputs_by_state_(kPlanLanes * p_, d_),
      transition_(d_, d_),
      carried_(n_, d_),
      product_(d_, d_),
      slope_(d_),
      cross_(d_),
      feature_(n_),
      root_(n_ * (n_ + 1) / 2) {
  const double resolution = task.noise.cwiseQuotient(task.output_spread.cwiseAbs2()).minCoeff();
  disturbance_ = task.disturbance.cwiseMax(kPlannedDisturbance * std::min(resolution, 1.0) *
                                           task.spread.cwiseAbs2());

  const Options& options = task.options;
  std::vector<int> wanted = parameters_named(task.model, "focus", options.focus);
  if (wanted.empty() && options.target.empty() && !is_network(task.model)) wanted = task.learned;
  for (const int i : wanted) {
    const auto place = std::ranges::find(task.learned, i) - task.learned.begin();
    if (place < n_) purposes_.emplace_back(Vector::Unit(n_, place));
  }
  require(options.focus.empty() || !purposes_.empty(),
          "the bounds fix every parameter in focus, so there is nothing to learn");
  if (!options.target.empty()) aim_at_target();
  volume_share_ = purposes_.empty() ? 1 : kVolumeShare;
}

/// Each rate's mean variance over the points is a purpose of its own, so their units do not matter.
void Rollout::aim_at_target() {
  const std::vector<double>& target = task_.options.target;
  const Eigen::Index width = points_.cols(), count = std::ssize(target) / width;
  require(count * width == std::ssize(target),
          "target has {} values, which is not a whole number of points of {}", target.size(),
          width);
  require_finite("target", Vector::Map(target.data(), count * width), count * width);
  task_.model.set_parameters(task_.prior.origin);
  std::vector<Matrix> sums(d_, Matrix::Zero(n_, n_));
  Matrix jacobian(d_, by_theta_.rows());
  Vector row(n_);
  const Eigen::Index taken = std::min(count, kMostTargetPoints);
  for (Eigen::Index t = 0; t < taken; ++t) {
    const Eigen::Index point = t * count / taken;
    task_.model.parameter_jacobian(Vector::Map(&target[point * width], width), jacobian);
    require(jacobian.allFinite(), "the model is not finite at point {} of the target", point);
    for (int k = 0; k < d_; ++k) {
      for (int i = 0; i < n_; ++i)
        row[i] = jacobian(k, task_.learned[i]) * task_.prior.deviations[task_.learned[i]];
      for (int i = 0; i < n_; ++i) sums[k].col(i) += row[i] * row;
    }
  }
  const std::size_t before = purposes_.size();
  for (const Matrix& sum : sums) {
    const auto [sizes, axes] = eigen_pairs(sum);
    const Eigen::Index kept = (sizes.array() > kLeastPurpose * sizes.maxCoeff()).count();
    if (kept > 0)
      purposes_.emplace_back(axes.rightCols(kept) * sizes.tail(kept).cwiseSqrt().asDiagonal());
  }
  require(purposes_.size() > before, "no parameter changes the predictions at the target");
}

Rollout::State Rollout::begin(VectorIn theta) {
  const PlanLanes zero = PlanLanes::Zero();
  State state{theta,
              0,
              LaneVector(d_),
              LaneMatrix::Constant(d_, d_, zero),
              LaneMatrix::Constant(n_, d_, zero),
              {},
              zero};
  for (int k = 0; k < d_; ++k) state.x[k] = task_.start[k];
  task_.model.set_parameters(theta);
  points_.rightCols(task_.m).rowwise() = task_.limits.rest().transpose();
  for (int t = 0; t < lag_; t += stride_) move(state, std::min(stride_, lag_ - t));
  state.covariance.setConstant(zero);
  state.sensitivity.setConstant(zero);
  for (int k = 0; k < d_; ++k) state.covariance(k, k) = task_.spread[k] * task_.spread[k];
  for (int i = 0; i < n_; ++i) {
    for (int j = 0; j <= i; ++j)
      state.information.emplace_back(PlanLanes::Constant(task_.known(i, j) + (i == j ? 1 : 0)));
  }
  return state;
}

void Rollout::run(State& state, const std::vector<Schedule>& plans, int count) {
  task_.model.set_parameters(state.theta);
  for (int t = 0; t < count; t += stride_) {
    const int periods = std::min(stride_, count - t);
    for (int c = 0; c < kPlanLanes; ++c) {
      const Schedule& plan = plans[std::min<std::size_t>(c, plans.size() - 1)];
      for (int j = 0; j < task_.m; ++j) points_(c, d_ + j) = plan.row(j).segment(t, periods).mean();
    }
    move(state, periods);
    const int readings = std::min(periods, task_.steps - 1 - lag_ - state.step);
    if (readings > 0) read(state, readings);
    state.step += periods;
  }
}

void Rollout::move(State& state, int periods) {
  const double duration = periods * dynamics_.dt();
  const auto column = [](Matrix& matrix, int k) { return PlanLanes::Map(&matrix(0, k)); };
  for (int k = 0; k < d_; ++k) column(points_, k) = state.x[k];
  dynamics_.jacobians(points_, {&duration, 1}, by_theta_, by_state_, &rates_);
  // A root has no slope at zero, and yet the plant moves on.
  zero_if_not_finite(by_theta_);
  zero_if_not_finite(by_state_);
  PlanLanes size = PlanLanes::Zero();
  for (int k = 0; k < d_; ++k) {
    slope_[k] = state.x[k] + duration * column(rates_, k);
    size += slope_[k].abs();
  }
  sound_ = (size < 1e12).cast<double>();
  state.excess += periods * (1 - sound_);
  for (int k = 0; k < d_; ++k) {
    PlanLanes& x = state.x[k];
    x = (sound_ > 0).select(slope_[k], x);
    column(points_, k) = x;
    state.excess += (x - high_[k]).max(low_[k] - x).max(0.0) * (periods / task_.spread[k]);
    for (int l = 0; l < d_; ++l) transition_(k, l) = sound_ * every(by_state_(k, l), d_);
    for (int i = 0; i < n_; ++i) {
      const int index = task_.learned[i];
      carried_(i, k) =
          task_.prior.deviations[index] * every(by_theta_(index, k), by_theta_.rows() * d_);
    }
  }
  kalman::propagate(transition_, state.sensitivity, carried_);
  state.sensitivity.swap(carried_);
  kalman::predict_covariance(transition_, periods * disturbance_, state.covariance, product_);
}

void Rollout::read(State& state, int readings) {
  task_.sensors.linearize(points_, outputs_, outputs_by_theta_, outputs_by_state_);
  zero_if_not_finite(outputs_by_theta_);
  zero_if_not_finite(outputs_by_state_);
  for (int j = 0; j < p_; ++j) {
    for (int k = 0; k < d_; ++k) slope_[k] = PlanLanes::Map(&outputs_by_state_(j * kPlanLanes, k));
    for (int i = 0; i < n_; ++i) {
      const int index = task_.learned[i];
      feature_[i] = task_.prior.deviations[index] *
                    every(outputs_by_theta_(index, j * kPlanLanes), outputs_by_theta_.rows());
    }
    kalman::propagate(slope_.transpose(), state.sensitivity, feature_);
    // A lane that could not take its step reads nothing.
    const PlanLanes variance =
        kalman::innovation_variance(slope_, task_.noise[j] / readings, state.covariance, cross_) /
        sound_;
    kalman::update(cross_, variance, feature_, state.covariance, state.sensitivity);
    const PlanLanes weight = variance.inverse();
    PlanLanes* entry = state.information.data();
    for (int i = 0; i < n_; ++i) {
      const PlanLanes weighted = weight * feature_[i];
      for (int l = 0; l <= i; ++l) *entry++ += weighted * feature_[l];
    }
  }
}

/// By Cholesky's factor, which has the inverse of its diagonal in that place.
PlanLanes Rollout::cost(const State& state) {
  const auto row = [&](int i) { return &root_[i * (i + 1) / 2]; };
  PlanLanes volume = PlanLanes::Zero();
  for (int i = 0, place = 0; i < n_; ++i) {
    for (int j = 0; j <= i; ++j, ++place) {
      PlanLanes sum = state.information[place];
      for (int l = 0; l < j; ++l) sum -= row(i)[l] * row(j)[l];
      // What rounding leaves of a direction without information must not pass for some.
      root_[place] = j < i ? PlanLanes(sum * row(j)[j])
                           : PlanLanes((sum.max(1.0) + 1e-11 * state.information[place]).rsqrt());
    }
    volume += 2 * row(i)[i].log();
  }
  PlanLanes total = volume_share_ / n_ * volume;
  for (const Matrix& directions : purposes_) {
    PlanLanes variance = PlanLanes::Zero();
    for (const auto& direction : directions.colwise()) {
      int first = 0;
      while (first < n_ && direction[first] == 0) ++first;
      for (int i = first; i < n_; ++i) {
        PlanLanes sum = PlanLanes::Constant(direction[i]);
        for (int l = first; l < i; ++l) sum -= row(i)[l] * feature_[l];
        feature_[i] = sum * row(i)[i];
        variance += feature_[i].square();
      }
    }
    total += (1 - volume_share_) / static_cast<double>(purposes_.size()) * variance.log();
  }
  // Far more than any plan that could be scored.
  return total.isFinite().select(total, 1e3);
}

double Rollout::work() const {
  return (dynamics_.effort() * d_ * (100.0 + 2 * n_) + d_ * d_ * n_ + p_ * n_ * n_ / 2.0) / stride_;
}

}  // namespace flexplore::detail
