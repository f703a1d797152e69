#pragma once

#include <vector>

#include "plant/dynamics.hpp"

namespace flexplore::detail {

/// The model's steps from some points, with their slopes. Many points at once take little longer
/// than one.
class Linearization {
 public:
  Linearization(const Dynamics& dynamics, int most)
      : points(Matrix::Zero(most, dynamics.columns())),
        durations(most),
        d_(dynamics.model().states()),
        rates_(most, d_),
        by_delay_(most, d_),
        by_theta_(dynamics.model().parameter_count(), most * d_),
        by_state_(most * d_, d_) {}

  /// At the first `count` points. The slope in the delay is zero unless it is asked for.
  void compute(Dynamics& dynamics, int count, bool in_delay) {
    const Dynamics::Durations lengths(durations.data(), count);
    dynamics.jacobians(points.topRows(count), lengths, by_theta_.leftCols(count * d_),
                       by_state_.topRows(count * d_), &rates_);
    by_delay_.setZero();
    if (!in_delay) return;
    dynamics.delay_slopes(points.topRows(count), rates_.topRows(count), by_delay_.topRows(count),
                          lengths);
  }

  [[nodiscard]] auto state(int i) const { return points.row(i).head(d_).transpose(); }
  [[nodiscard]] auto change(int i) const { return durations[i] * rates_.row(i).transpose(); }
  [[nodiscard]] auto by_state(int i) const { return by_state_.middleRows(i * d_, d_); }
  /// These two have a column for each state.
  [[nodiscard]] auto by_theta(int i) const { return by_theta_.middleCols(i * d_, d_); }
  [[nodiscard]] auto by_delay(int i) const { return durations[i] * by_delay_.row(i); }
  [[nodiscard]] bool is_finite(int i) const {
    return rates_.row(i).squaredNorm() + by_theta(i).squaredNorm() + by_state(i).squaredNorm() +
               by_delay(i).squaredNorm() <
           1e100;
  }

  Matrix points;
  std::vector<double> durations;

 private:
  int d_;
  Matrix rates_, by_delay_, by_theta_, by_state_;
};

}  // namespace flexplore::detail
