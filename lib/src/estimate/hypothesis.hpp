#pragma once

#include <vector>

#include "plant/dynamics.hpp"
#include "plant/sensors.hpp"

namespace flexplore::detail {

/// The plant as a filter sees it. The parts outlive the filter.
struct Plant {
  Dynamics& dynamics;  ///< with the samples' delay line; if that is open, the delay is estimated
  const Sensors& sensors;
  const std::vector<int>& held;  ///< the parameters that are not learned
};

/// What a filter takes as given.
///
/// In each period, every state is pushed by a disturbance of its own, which is white, and by a load
/// of its own, which drifts as a random walk. Both are in the state's units.
struct Hypothesis {
  Hypothesis() = default;
  /// Without noise, and with spreads of one.
  Hypothesis(VectorIn parameters, int sensors, int states, double steps_late)
      : theta(parameters),
        noise(Vector::Zero(sensors + 2 * states)),
        spread(Vector::Ones(states)),
        delay(steps_late) {}

  [[nodiscard]] Eigen::Index sensors() const { return noise.size() - 2 * spread.size(); }
  [[nodiscard]] auto sensor_noise() { return noise.head(sensors()); }
  [[nodiscard]] auto sensor_noise() const { return noise.head(sensors()); }
  [[nodiscard]] auto disturbances() { return noise.segment(sensors(), spread.size()); }
  [[nodiscard]] auto disturbances() const { return noise.segment(sensors(), spread.size()); }
  [[nodiscard]] auto drifts() { return noise.tail(spread.size()); }
  [[nodiscard]] auto drifts() const { return noise.tail(spread.size()); }
  /// The filter's states: the model's, and then the loads if any drifts.
  [[nodiscard]] Eigen::Index filtered_states() const {
    return (drifts().maxCoeff() > 0 ? 2 : 1) * spread.size();
  }

  void serialize(Archive& archive) {
    archive.numbers(theta);
    archive.numbers(noise.head(noise.size() - (archive.version() < 3 ? spread.size() : 0)));
    archive.numbers(spread);
    archive.number(delay);
  }

  Vector theta;
  Vector noise;   ///< variances: of each sensor, each disturbance, and each load's step
  Vector spread;  ///< how far each state usually is from a guess
  double delay = 0;
};

/// A load has drifted for this many periods when a run begins. Any number of the order of a run's
/// length lets the data choose its first value.
constexpr double kLoadAge = 1000;

/// One step of the states and the loads, to first order.
struct Transition {
  Transition(int states, Integrator integrator)
      : jacobian(Matrix::Identity(2 * states, 2 * states)),
        reach(Matrix::Identity(states, states)),
        is_euler(integrator == Integrator::euler) {}

  /// A push enters in the middle of the period, or at the end of one of Euler's steps.
  template <class ByState>
  void set(const ByState& by_state, double periods) {
    const Eigen::Index d = reach.rows();
    jacobian.topLeftCorner(d, d) = by_state;
    if (!is_euler) {
      reach = by_state / 2;
      reach.diagonal().array() += 0.5;
    }
    jacobian.topRightCorner(d, d) = periods * reach;
  }

  Matrix jacobian;
  Matrix reach;  ///< column k is how a push on state k moves the states
  bool is_euler;
};

}  // namespace flexplore::detail
