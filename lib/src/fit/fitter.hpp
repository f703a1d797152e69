#pragma once

#include <array>
#include <memory>
#include <optional>

#include "fit/simulation.hpp"
#include "flexplore/fit.hpp"

namespace flexplore::detail {

/// Parameters, with the timing under which they were fitted.
struct Solution {
  Integrator integrator;
  double delay;
  Vector theta;
  bool converged = false;
};

/// Fits a model to some blocks of a log. Every call leaves the model with any parameters.
class Fitter {
 public:
  /// The log and the options must outlive it.
  Fitter(Model model, const Log& log, Windows blocks, int horizon, const FitOptions& options);
  /// The same on a small part of the blocks, with few iterations.
  [[nodiscard]] Fitter rough() const;

  /// The best parameters for the timing of `from`.
  [[nodiscard]] Solution fit(const Solution& from) const;
  /// Moves the delay too, to the nearest minimum.
  [[nodiscard]] Solution fit_with_delay(const Solution& from) const;
  /// The same from several delays, wherever the log hints at one.
  [[nodiscard]] Solution seek_delay(const Solution& from) const;

  /// Whether the rival's loss is below `ratio` times the other's, by this many standard errors of
  /// the differences between their windows.
  [[nodiscard]] bool is_clearly_better(const Solution& rival, const Solution& other, double ratio,
                                       double standard_errors) const;
  /// A simulation of other windows under this timing.
  [[nodiscard]] Simulation simulation(const Solution& solution, const Log& log,
                                      Windows windows) const;

 private:
  [[nodiscard]] Dynamics dynamics(const Solution& solution) const;
  [[nodiscard]] MinimizeOptions limits(int horizon, int iterations) const;
  /// The windows whose inputs are known under this delay. A rough fit guesses the others.
  [[nodiscard]] Windows windows(int steps, double delay) const;
  [[nodiscard]] double delay_by_single_steps(const Solution& from) const;
  [[nodiscard]] double delay_by_scanning(const Solution& from) const;

  Model model_;
  const Log& log_;
  Windows blocks_;
  int horizon_, iterations_;
  bool rough_ = false;
  const FitOptions& options_;
  Vector start_;
  std::shared_ptr<std::array<std::optional<Dynamics>, 3>> dynamics_;  ///< made when first needed
};

}  // namespace flexplore::detail
