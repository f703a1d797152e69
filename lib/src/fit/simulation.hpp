#pragma once

#include <vector>

#include "fit/windows.hpp"
#include "flexplore/model.hpp"

namespace flexplore::detail {

/// The error of simulating windows of a log with a model, and its derivatives in theta.
///
/// With e the error of a step, each state divided by its scale, the loss is the mean of
/// log(1 + |e|^2) / 2. A window that runs away has the largest loss from there on, and no slope.
class Simulation {
 public:
  /// A state's scale is its error without a model, so the loss does not depend on the units.
  Simulation(Model model, const Log& log, const std::vector<int>& angles, Windows windows);

  /// Gives the model these parameters, and simulates. Infinite if the model cannot hold them.
  double loss(VectorIn theta);

  // These describe the last call of loss().

  [[nodiscard]] std::vector<double> rmse() const;
  [[nodiscard]] const std::vector<double>& rmse_no_model() const { return rmse_no_model_; }
  /// By a backward sweep, in memory that is linear in n.
  void gradient(Vector& gradient) const;
  /// The gradient and the lower half of the Gauss-Newton matrix, by a forward sweep.
  void normal_equations(Vector& gradient, Matrix& curvature) const;

 private:
  /// Simulates some windows side by side, and returns the sum of their losses.
  double simulate(std::size_t begin, std::size_t end);
  /// error = x minus the state in that row, with angles wrapped.
  void difference(VectorIn x, std::int64_t row, VectorOut error) const;
  [[nodiscard]] double step_length(std::int64_t row) const;
  [[nodiscard]] Eigen::Map<const Vector> measured(std::int64_t row) const;

  Model model_;
  const Log& log_;
  const std::vector<int>& angles_;
  int states_, width_;
  Windows windows_;                    ///< the longest first
  std::vector<std::int64_t> offsets_;  ///< of each window's first column below
  std::vector<int> good_steps_;        ///< of each window, before it ran away
  Matrix points_;                      ///< the simulated z before each step
  Matrix errors_;                      ///< e after each step
  Matrix state_directions_;
  Vector inverse_scale_;
  std::vector<double> rmse_no_model_;
};

}  // namespace flexplore::detail
