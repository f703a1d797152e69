#pragma once

#include <functional>

#include "flexplore/types.hpp"

namespace flexplore::detail {

/// A loss that is a sum of squares, or a smooth rising function of such sums, and never negative.
class LeastSquaresProblem {
 public:
  virtual ~LeastSquaresProblem() = default;

  /// Infinite where the problem is not defined.
  virtual double loss(VectorIn values) = 0;

  // These describe the last call of loss().

  /// In memory that is linear in the number of values.
  virtual void gradient(Vector& gradient) = 0;
  /// The gradient, and the lower half of the Gauss-Newton matrix.
  virtual void normal_equations(Vector& gradient, Matrix& curvature) = 0;
};

struct MinimizeOptions {
  int iterations = 0;
  /// Both empty, or a bound for each value. The start must lie between them.
  Vector lowest{}, highest{};
  /// Empty, or the size of each value, with zero where that is not known. The first steps are
  /// damped in these units.
  Vector sizes{};
  /// Called after each iteration.
  std::function<void(double loss)> progress{};
  /// With more values than this, a problem is large.
  int dense_limit = 300;
  /// A step that gains less than this share of the loss gains nothing.
  double tolerance = 1e-6;
  /// It also counts as a minimum if the last half of all iterations gained less than this share.
  double settled = 0;
};

/// Lowers the loss from `values` on, and says whether it reached a minimum. Small problems take
/// Levenberg-Marquardt steps. Large ones take several steps of L-BFGS for each iteration, whose
/// time and memory are linear in their size.
bool minimize(LeastSquaresProblem& problem, Vector& values, const MinimizeOptions& options);

}  // namespace flexplore::detail
