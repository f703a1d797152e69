#pragma once

#include <vector>

#include "dynamics/dynamics.hpp"
#include "fit/windows.hpp"
#include "minimizer/minimize.hpp"

namespace flexplore::detail {

/// Writes a row of the log as a point with this pairing. An input from before `since` is guessed to
/// be the one there.
void write_point(const Log& log, std::int64_t row, std::int64_t since, const Pairing& pairing,
                 VectorOut point);

/// The error of simulating windows of a log with a model, and its derivatives. The values are
/// theta, and then the delay if that is free.
///
/// With e the error of a step, each state divided by its scale, the loss is the mean of
/// log(1 + |e|^2) / 2. A window that runs away has the largest loss from there on, and no slope.
class Simulation final : public LeastSquaresProblem {
 public:
  /// A state's scale is its error without a model, so the loss does not depend on the units. The
  /// log and the angles must outlive it.
  Simulation(const Dynamics& dynamics, double delay, const Log& log, const std::vector<int>& angles,
             Windows windows);

  /// Gives the model these parameters, and simulates. Infinite if the model cannot hold them.
  double loss(VectorIn values) override;
  /// By a backward sweep.
  void gradient(Vector& gradient) override;
  /// By a forward sweep.
  void normal_equations(Vector& gradient, Matrix& curvature) override;

  // These describe the last call of loss().

  [[nodiscard]] std::vector<double> rmse() const;
  [[nodiscard]] const std::vector<double>& rmse_no_model() const { return rmse_no_model_; }
  /// Each window's part of the loss.
  [[nodiscard]] const Vector& window_losses() const { return window_losses_; }

 private:
  /// Windows that are simulated side by side, at one of their steps.
  struct Front {
    Matrix points;
    std::vector<double> durations;
  };

  /// Simulates some windows side by side.
  void simulate(std::size_t begin, std::size_t end);
  /// The simulated points of these windows before step k.
  [[nodiscard]] Front front(const std::vector<std::size_t>& windows, int k) const;
  /// Those of the windows from `begin` to `end` that take step k without running away.
  [[nodiscard]] std::vector<std::size_t> alive(std::size_t begin, std::size_t end, int k) const;
  /// dPhi/d(delay) at each point.
  Matrix delay_slopes(const Front& at);
  /// error = x minus the state in that row, with angles wrapped.
  void difference(VectorIn x, std::int64_t row, VectorOut error) const;
  [[nodiscard]] Eigen::Map<const Vector> measured(std::int64_t row) const;

  Dynamics dynamics_;
  Model model_;
  const Log& log_;
  const std::vector<int>& angles_;
  int states_;
  bool delay_is_free_ = false;
  Windows windows_;                    ///< the longest first
  std::vector<std::int64_t> offsets_;  ///< of each window's first column below
  std::vector<int> good_steps_;        ///< of each window, before it ran away
  Matrix simulated_;                   ///< x before each step
  Matrix errors_;                      ///< e after each step
  Vector window_losses_, inverse_scale_;
  std::vector<double> rmse_no_model_;
};

}  // namespace flexplore::detail
