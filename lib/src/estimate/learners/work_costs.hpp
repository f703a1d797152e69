#pragma once

#include <algorithm>

#include "estimate/information/gram_inverse.hpp"
#include "plant/dynamics.hpp"

namespace flexplore::detail {

/// What each piece of Gauss-Newton's work costs, in multiplications. Work is counted rather than
/// timed, so that runs repeat exactly.
class WorkCosts {
 public:
  WorkCosts(const Dynamics& dynamics, const GramInverse& information)
      : dynamics_(dynamics), parameters_(dynamics.model().parameter_count()) {
    for (const Factor& factor : information.factors()) {
      const double product = 0.5 * factor.stride() * factor.stride();
      row_ += product;
      least_ = std::max(least_, kLeastRowsInStep * product);
    }
    pass_ = kPassOverhead + kPassPerParameter * parameters_;
    if (dynamics.model().engine() == Engine::autograd) pass_ += kAutogradOverhead;
  }

  /// For one control step. The longer a fit has run, the less a new transition changes it.
  [[nodiscard]] double budget(double age) const {
    return std::max(least_, kFirstBudget * std::clamp(kYoungSteps / (age + 1), kLateShare, 1.0));
  }

  // Each is asked for right after the work, when the dynamics know their effort.

  /// Adding points to J'J.
  [[nodiscard]] double accumulate(int points) const { return through_model(points, 1); }
  /// Weighing points by M^-1.
  [[nodiscard]] double weigh(int points) const { return through_model(points, kWeighingRows); }
  /// Adding a point to M^-1.
  [[nodiscard]] double update() const { return through_model(1, kUpdateRows); }
  [[nodiscard]] double predict(int points) const {
    return dynamics_.effort() *
           (pass_ + points * (kPointOverhead + kPointPerParameter * parameters_));
  }
  [[nodiscard]] static double invert(int column) {
    return kColumnOverhead + kColumnPerSquare * column * column;
  }

 private:
  static constexpr double kFirstBudget = 4e6, kYoungSteps = 800, kLateShare = 0.35;
  static constexpr double kLeastRowsInStep = 100;
  // One row of features, and one point of a batch of predictions.
  static constexpr double kPassOverhead = 500, kPassPerParameter = 20, kAutogradOverhead = 2e5;
  static constexpr double kPointOverhead = 100, kPointPerParameter = 4;
  // Work on single rows is bound by memory, and so costs as much as several rows of a batch.
  static constexpr double kWeighingRows = 2, kUpdateRows = 8;
  static constexpr double kColumnOverhead = 1000, kColumnPerSquare = 4;

  [[nodiscard]] double through_model(int points, double rows) const {
    return points * dynamics_.feature_width() * (rows * row_ + dynamics_.effort() * pass_);
  }

  const Dynamics& dynamics_;
  double parameters_;
  double row_ = 0, pass_ = 0, least_ = 0;
};

}  // namespace flexplore::detail
