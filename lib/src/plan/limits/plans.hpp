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

/// Candidate input sequences, rolled through the model side by side.
class Plans {
 public:
  Plans(int count, int horizon, const Planning& planning);

  [[nodiscard]] int count() const { return count_; }
  [[nodiscard]] int horizon() const { return horizon_; }

  /// What a plan wants to add to the nominal inputs, m x horizon. The user's controller and the
  /// rate limit act when it is rolled out.
  [[nodiscard]] auto plan(int c) { return wanted_.middleCols(c * horizon_, horizon_); }
  /// Fills the set around `best`: itself first, then variations of it, then fresh plans that are
  /// piecewise constant. They use the full amplitude, or any amplitude if `gentle` is set.
  void draw(Generator& generator, MatrixIn best, bool gentle);

  /// Rolls every plan out from x.
  void roll_out(VectorIn x);
  /// Rolls each plan out from its own row of `starts`, with its row of `bias` added to the rates.
  void roll_out(MatrixIn starts, const Matrix& bias);
  /// The points (x, u) of all plans after `step` steps, up to the horizon: count x (d + m).
  [[nodiscard]] auto at(int step) const { return points_.middleRows(step * count_, count_); }
  /// What a rolled-out plan adds at its first step.
  [[nodiscard]] auto first(int c) const {
    return points_.row(c).tail(wanted_.rows()).transpose() - limits_.nominal();
  }

  /// Drops a plan's first input, and repeats its last.
  static void advance(Matrix& plan);

 private:
  void draw_stretch(Generator& generator, int c, int from, int to, bool gentle);
  void follow(const Matrix* bias);

  int count_, horizon_;
  Dynamics& dynamics_;
  const InputLimits& limits_;
  const InputHistory& history_;
  const NominalLaw& law_;
  Matrix wanted_, points_;
  Vector middle_;
};

}  // namespace flexplore::detail
