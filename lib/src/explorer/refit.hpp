#pragma once

#include <vector>

#include "plant/dynamics.hpp"

namespace flexplore::detail {

/// The best fit of some transitions under one timing, if each output has a noise of its own.
struct Refit {
  Integrator integrator;
  double delay;
  Vector theta;
  /// The sum over the outputs of the logarithm of their squared residuals. Infinite if no start
  /// gave finite ones.
  double misfit;
  bool finished = true;  ///< false if the work ran out
};

/// The misfit of these parameters as they are.
Refit score(Dynamics dynamics, MatrixIn points, MatrixIn rates, const Vector& theta);

/// Fits from each start, and keeps the best. The model is left with any parameters.
Refit refit(Dynamics dynamics, MatrixIn points, MatrixIn rates, const std::vector<Vector>& starts);

}  // namespace flexplore::detail
