#pragma once

#include <vector>

#include "dynamics/dynamics.hpp"

namespace flexplore::detail {

/// The best fit of some transitions under one timing, if each output has a noise of its own.
struct Refit {
  Integrator integrator;
  double delay;
  Vector theta;
  /// The sum over the outputs of the logarithm of their squared residuals. Infinite if no start
  /// gave finite ones.
  double misfit;
};

/// Fits from the best of the starts. The model is left with any parameters.
Refit refit(Dynamics dynamics, MatrixIn points, MatrixIn rates, const std::vector<Vector>& starts);

}  // namespace flexplore::detail
