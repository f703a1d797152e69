#pragma once

#include "flexplore/extend.hpp"
#include "plan/limits/input_limits.hpp"
#include "plan/limits/nominal_law.hpp"
#include "plant/input_history.hpp"

namespace flexplore::detail {

/// What a plan needs to know of the explorer. The parts outlive it.
struct Planning {
  Dynamics& dynamics;  ///< with the default delay line: a plan starts when its first input acts
  const InputLimits& limits;
  const InputHistory& history;
  const NominalLaw& law;
};

/// Rolls plans through the model side by side, step by step, under the user's controller and the
/// rate limit.
class Trajectories {
 public:
  Trajectories(int count, int horizon, const Planning& planning);

  [[nodiscard]] int count() const { return count_; }
  [[nodiscard]] int horizon() const { return horizon_; }

  /// Rolls out the candidates of a PlanSearch, all from x.
  void roll_out(MatrixIn plans, VectorIn x);
  /// The points (x, u) of all after `step` steps, up to the horizon: count x (d + m).
  [[nodiscard]] auto at(int step) const { return points_.middleRows(step * count_, count_); }
  /// What one of them adds to the nominal input at its first step.
  [[nodiscard]] auto first(int c) const {
    const Vector& nominal = planning_.limits.nominal();
    return points_.row(c).tail(nominal.size()).transpose() - nominal;
  }

 private:
  int count_, horizon_;
  Planning planning_;
  Matrix points_;
};

}  // namespace flexplore::detail
