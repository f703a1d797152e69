#include "estimation/forecast.hpp"

#include <algorithm>
#include <cmath>

#include "support/memory.hpp"

namespace flexplore::detail {
namespace {

/// A step covers this many radians of the fastest motion, which RK4 follows well enough.
constexpr double kStrideAngle = 0.6;
constexpr int kSquarings = 4;
/// A plant without any disturbance teaches without limit where it is unstable, but only to an
/// estimator without any error. So plans allow for this much, against the sensors' variance.
constexpr double kLeastDisturbance = 1e-3;

}  // namespace

Forecast::Forecast(const Track::Belief& belief, const Plant& plant, const Parts& parts, int lanes,
                   int most_steps)
    : belief_(belief),
      plant_(plant),
      dynamics_(parts.dynamics),
      history_(parts.history),
      law_(parts.law),
      d_(parts.model.states()),
      n_(parts.model.parameter_count()),
      p_(plant.sensors.size()),
      lanes_(lanes),
      room_(most_steps * p_) {
  require_memory("the forecast", 8.0 * n_ * lanes * (room_ + 2.0 * d_ + p_));
  points_.resize(lanes, dynamics_.columns());
  rates_.resize(lanes, d_);
  sensitivities_.resize(n_, lanes * d_);
  by_theta_.resize(n_, lanes * d_);
  by_state_.resize(lanes * d_, d_);
  outputs_.resize(lanes, p_);
  outputs_by_theta_.resize(n_, lanes * p_);
  outputs_by_state_.resize(lanes * p_, d_);
  features_.resize(n_, lanes * room_);
  power_.resize(d_, d_);
  product_.resize(d_, d_);
  covariances_.resize(d_, lanes * d_);
  disturbance_.resize(d_);
  gain_.resize(d_);
  closed_.setIdentity(points_.cols(), d_);
  z_.resize(points_.cols());
}

void Forecast::advance(int lanes, double periods) {
  const double duration = periods * dynamics_.dt();
  dynamics_.jacobians(points_.topRows(lanes), {&duration, 1}, by_theta_.leftCols(lanes * d_),
                      by_state_.topRows(lanes * d_), &rates_);
  points_.topLeftCorner(lanes, d_) += duration * rates_.topRows(lanes);
  for (int c = 0; c < lanes; ++c) {
    add_carried(sensitivities_.middleCols(c * d_, d_), by_state_.middleRows(c * d_, d_),
                by_theta_.middleCols(c * d_, d_));
    auto covariance = covariances_.middleCols(c * d_, d_);
    carry_covariance(by_state_.middleRows(c * d_, d_), covariance, product_);
    covariance.diagonal() += periods * disturbance_;
  }
  sensitivities_.swap(by_theta_);
}

void Forecast::begin() {
  const Eigen::Index m = points_.cols() - d_;
  points_.leftCols(d_).rowwise() = belief_.x.transpose();
  points_.rightCols(m).rowwise() = history_.applied(0).transpose();
  plant_.sensors.linearize(points_, outputs_, outputs_by_theta_, outputs_by_state_);
  noted_ = steps_ = 0;
  sensitivities_.leftCols(d_) = belief_.sensitivity.topRows(n_);
  covariances_.leftCols(d_) = belief_.covariance;
  // Each state is as finely resolved as the best sensor sees any.
  double resolution = 1;
  for (int j = 0; j < p_; ++j) {
    const double seen =
        outputs_by_state_.row(j * lanes_).cwiseProduct(belief_.at.spread.transpose()).squaredNorm();
    resolution = std::fmin(resolution, belief_.at.noise[j] / seen);
  }
  disturbance_ = belief_.at.noise.tail(d_).cwiseMax(kLeastDisturbance * resolution *
                                                    belief_.at.spread.cwiseAbs2());
  const double delay = plant_.dynamics.pairing().delay;
  for (int lag = static_cast<int>(std::ceil(delay)) - 1; lag >= 0; --lag) {
    points_.row(0).tail(m) = history_.applied(lag).transpose();
    advance(1, std::min(delay - lag, 1.0));
  }
  for (int c = 1; c < lanes_; ++c) {
    points_.row(c) = points_.row(0);
    covariances_.middleCols(c * d_, d_) = covariances_.leftCols(d_);
    sensitivities_.middleCols(c * d_, d_) = sensitivities_.leftCols(d_);
  }
}

void Forecast::measure_stride() {
  // The spectral radius of A - I with A = dPhi/dx, from a power of it, in the states' own sizes.
  power_ = by_state_.topRows(d_);
  if (law_.is_active()) {
    z_ = points_.row(0).transpose();
    closed_.bottomRows(points_.cols() - d_) = law_.slopes();
    dynamics_.step_slopes(z_, closed_, gain_, power_);
  }
  const Vector& spread = belief_.at.spread;
  for (int k = 0; k < d_; ++k) {
    power_.row(k) = power_.row(k).cwiseProduct(spread.transpose()) / spread[k];
    power_(k, k) -= 1;
  }
  if (dynamics_.integrator() == Integrator::adaptive && !law_.is_active()) {
    // That of A (A - I) leaves out what dies within a period, which this integrator can step over.
    product_ = power_.lazyProduct(power_);
    power_ += product_;
  }
  for (int i = 0; i < kSquarings; ++i) {
    product_ = power_.lazyProduct(power_);
    power_.swap(product_);
  }
  const double speed = std::pow(power_.norm(), 1.0 / (1 << kSquarings));
  // Euler's long steps would follow another plant.
  const double angle =
      dynamics_.integrator() == Integrator::euler ? kStrideAngle / 3 : kStrideAngle;
  stride_ = std::fmin(std::fmax(angle / speed, 1.0), kLongestStride);
}

void Forecast::step(MatrixIn added, double periods) {
  points_.rightCols(added.cols()) = added;
  for (int c = 0; law_.is_active() && c < lanes_; ++c) {
    // The controller acts all through the step, so it is shown the state in the middle.
    gain_ = points_.row(c).head(d_).transpose();
    if (steps_ > 0) gain_ += (periods - 1) / 2 * dynamics_.dt() * rates_.row(c).transpose();
    points_.row(c).tail(added.cols()) = law_.sum(steps_, gain_, added.row(c)).transpose();
  }
  advance(lanes_, periods);
  if (steps_++ == 0) measure_stride();

  plant_.sensors.linearize(points_, outputs_, outputs_by_theta_, outputs_by_state_);
  for (int j = 0; j < p_; ++j, ++noted_) {
    const double readings = periods * belief_.presence[j];
    for (int c = 0; c < lanes_; ++c) {
      auto feature = features_.col(c * room_ + noted_);
      auto sensitivity = sensitivities_.middleCols(c * d_, d_);
      feature = outputs_by_theta_.col(j * lanes_ + c);
      add_carried(sensitivity, outputs_by_state_.row(j * lanes_ + c), feature);
      for (const int i : plant_.held) feature[i] = 0;
      auto covariance = covariances_.middleCols(c * d_, d_);
      const auto slope = outputs_by_state_.row(j * lanes_ + c).transpose();
      gain_ = covariance.lazyProduct(slope);
      const double variance = std::abs(gain_.dot(slope)) + belief_.at.noise[j] / (readings + 1e-9);
      for (int k = 0; k < d_; ++k) {
        sensitivity.col(k) -= gain_[k] / variance * feature;
        covariance.col(k) -= gain_[k] / variance * gain_;
      }
      feature /= std::sqrt(variance);
    }
  }
}

}  // namespace flexplore::detail
