#pragma once

#include "flexplore/extend.hpp"
#include "policies/input_limits.hpp"

namespace flexplore::detail {

/// Candidate input sequences, rolled through the model side by side.
class Plans {
 public:
  Plans(int count, int horizon, const Model& model, const InputLimits& limits);

  [[nodiscard]] int count() const { return count_; }
  [[nodiscard]] int horizon() const { return horizon_; }

  /// A plan's wanted inputs, m x horizon. The rate limit applies when it is rolled out.
  [[nodiscard]] auto plan(int c) { return wanted_.middleCols(c * horizon_, horizon_); }
  /// Fills the set around `best`: itself first, then variations of it, then fresh plans that are
  /// piecewise constant. They use the full amplitude, or any amplitude if `gentle` is set.
  void draw(Generator& generator, MatrixIn best, bool gentle);

  /// Rolls every plan out from x. `bias` (count x d), if given, is added to the model's rates.
  void roll_out(const Context& context, VectorIn x, const Matrix* bias = nullptr);
  /// The points (x, u) of all plans after `step` steps, up to the horizon: count x (d + m).
  [[nodiscard]] auto at(int step) const { return points_.middleRows(step * count_, count_); }

  /// Drops a plan's first input, and repeats its last.
  static void advance(Matrix& plan);

 private:
  void draw_stretch(Generator& generator, int c, int from, int to, bool gentle);

  int count_, horizon_;
  const InputLimits& limits_;
  Matrix wanted_, points_, rates_;
};

}  // namespace flexplore::detail
