// The features of the readings to come: the sensitivity of the estimated state, carried on through
// the model and the filter.

#include "plan/policies/reading_forecast.hpp"

#include <algorithm>
#include <cmath>

#include "estimate/kalman_recursion.hpp"
#include "plan/policies/receding_horizon.hpp"
#include "support/memory.hpp"

namespace flexplore::detail {
namespace {

/// A plant without any disturbance teaches without limit where it is unstable, but only to an
/// estimator without any error. So plans allow for this much, against the sensors' variance.
constexpr double kLeastDisturbance = 1e-3;

/// It has a feature for each reading, over its noise.
class ReadingForecast final : public Forecast {
 public:
  ReadingForecast(const KalmanFilter::Belief& belief, const Plant& plant, const Parts& parts,
                  Size size)
      : Forecast(parts, size, plant.sensors.size()),
        belief_(belief),
        plant_(plant),
        inputs_(parts.history),
        n_(parts.model.parameter_count()),
        p_(plant.sensors.size()) {
    require_memory("the forecast", 8.0 * n_ * lanes_ * (2.0 * d_ + p_));
    sensitivities_.resize(n_, lanes_ * d_);
    by_theta_.resize(n_, lanes_ * d_);
    by_state_.resize(lanes_ * d_, d_);
    outputs_.resize(lanes_, p_);
    outputs_by_theta_.resize(n_, lanes_ * p_);
    outputs_by_state_.resize(lanes_ * p_, d_);
    scratch_.resize(d_, d_);
    covariances_.resize(d_, lanes_ * d_);
    disturbance_.resize(d_);
    cross_.resize(d_);
  }

  void serialize(Archive& archive) override {
    Forecast::serialize(archive);
    for (Matrix* values : {&sensitivities_, &covariances_}) serialize_unbounded(archive, *values);
    serialize_unbounded(archive, disturbance_);
  }

 private:
  void start(VectorIn /*x*/) override {
    const Eigen::Index m = points_.cols() - d_;
    points_.leftCols(d_).rowwise() = belief_.x.head(d_).transpose();
    points_.rightCols(m).rowwise() = inputs_.applied(0).transpose();
    plant_.sensors.linearize(points_, outputs_, outputs_by_theta_, outputs_by_state_);
    sensitivities_.leftCols(d_) = belief_.sensitivity.topLeftCorner(n_, d_);
    covariances_.leftCols(d_) = belief_.covariance.topLeftCorner(d_, d_);
    // Each state is as finely resolved as the best sensor sees any.
    const auto spread = belief_.at.spread.head(d_);
    double resolution = 1;
    for (int j = 0; j < p_; ++j) {
      const double seen =
          outputs_by_state_.row(j * lanes_).cwiseProduct(spread.transpose()).squaredNorm();
      resolution = std::fmin(resolution, belief_.at.noise[j] / seen);
    }
    disturbance_ = belief_.at.noise.segment(p_, d_).cwiseMax(kLeastDisturbance * resolution *
                                                             spread.cwiseAbs2());
    const double delay = plant_.dynamics.delay_line().delay;
    for (int lag = static_cast<int>(std::ceil(delay)) - 1; lag >= 0; --lag) {
      points_.row(0).tail(m) = inputs_.applied(lag).transpose();
      advance(1, std::min(delay - lag, 1.0));
    }
    for (int c = 1; c < lanes_; ++c) {
      points_.row(c) = points_.row(0);
      covariances_.middleCols(c * d_, d_) = covariances_.leftCols(d_);
      sensitivities_.middleCols(c * d_, d_) = sensitivities_.leftCols(d_);
    }
  }

  void advance(int lanes, double periods) {
    const double duration = periods * dynamics_.dt();
    dynamics_.jacobians(points_.topRows(lanes), {&duration, 1}, by_theta_.leftCols(lanes * d_),
                        by_state_.topRows(lanes * d_), &rates_);
    points_.topLeftCorner(lanes, d_) += duration * rates_.topRows(lanes);
    for (int c = 0; c < lanes; ++c) {
      const auto transition = by_state_.middleRows(c * d_, d_);
      kalman::propagate(transition, sensitivities_.middleCols(c * d_, d_),
                        by_theta_.middleCols(c * d_, d_));
      kalman::predict_covariance(transition, periods * disturbance_,
                                 covariances_.middleCols(c * d_, d_), scratch_);
    }
    sensitivities_.swap(by_theta_);
  }

  void stride_on(double periods) override {
    advance(lanes_, periods);
    plant_.sensors.linearize(points_, outputs_, outputs_by_theta_, outputs_by_state_);
    for (int j = 0; j < p_; ++j) {
      const double noise = belief_.at.noise[j] / (periods * belief_.presence[j] + 1e-9);
      for (int c = 0; c < lanes_; ++c) {
        auto feature = noted(c).col(j);
        auto sensitivity = sensitivities_.middleCols(c * d_, d_);
        auto covariance = covariances_.middleCols(c * d_, d_);
        const auto slope = outputs_by_state_.row(j * lanes_ + c);
        feature = outputs_by_theta_.col(j * lanes_ + c);
        kalman::propagate(slope, sensitivity, feature);
        for (const int i : plant_.held) feature[i] = 0;
        const double variance =
            kalman::innovation_variance(slope.transpose(), noise, covariance, cross_);
        kalman::update(cross_, variance, feature, covariance, sensitivity);
        feature /= std::sqrt(variance);
      }
    }
  }

  const KalmanFilter::Belief& belief_;
  Plant plant_;
  const InputHistory& inputs_;
  int n_, p_;
  Matrix sensitivities_, by_theta_, by_state_;
  Matrix outputs_, outputs_by_theta_, outputs_by_state_, scratch_;
  Matrix covariances_;  ///< of each lane's state, side by side
  Vector disturbance_, cross_;
};

std::shared_ptr<Policy> plan_with(const RecedingHorizon::Effort& effort,
                                  const KalmanFilter::Belief& belief, const Plant& plant,
                                  const Parts& parts) {
  return std::make_shared<RecedingHorizon>(
      effort, std::make_unique<ReadingForecast>(belief, plant, parts, effort.size), plant.held,
      parts);
}

}  // namespace

std::shared_ptr<Policy> make_reading_policy(const policy::Flex& options,
                                            const KalmanFilter::Belief& belief, const Plant& plant,
                                            const Parts& parts) {
  if (options.row || options.random_row) return make_policy(options, parts);
  if (parts.purpose != nullptr)
    return make_reading_policy(policy::Lookahead{}, belief, plant, parts);
  return plan_with(RecedingHorizon::effort_of(options, parts.model, true), belief, plant, parts);
}

std::shared_ptr<Policy> make_reading_policy(const policy::Lookahead& options,
                                            const KalmanFilter::Belief& belief, const Plant& plant,
                                            const Parts& parts) {
  return plan_with(RecedingHorizon::effort_of(options), belief, plant, parts);
}

}  // namespace flexplore::detail
