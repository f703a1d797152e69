#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "flexplore/estimate.hpp"
#include "flexplore/log.hpp"
#include "flexplore/model.hpp"

namespace flexplore {

struct FitOptions {
  /// Steps in a window. By default 50, or a tenth of a log that is shorter than 500 steps. With
  /// sensors, windows grow for as long as the model can follow them.
  std::optional<int> horizon{};
  /// States that wrap around every 2 pi.
  std::vector<int> angles{};
  /// The most Levenberg-Marquardt iterations at the full horizon. A model with more than 300
  /// parameters gets five L-BFGS iterations for each.
  int iterations = 100;
  /// Of a longer log, windows with this many rows in all are taken, evenly spread.
  int max_rows = 100000;
  /// Fit all of the log, and measure the errors on this one. By default every fifth window is held
  /// out for that, or with sensors the last fifth of the log.
  const Log* test = nullptr;
  /// Called after each iteration, with the horizon that the fit has reached and its loss there.
  std::function<void(int horizon, double loss)> progress{};
  /// By default `adaptive`, unless Euler steps explain the log clearly better. A plain network, and
  /// a model that is only scored, take that of Model::timing, or else Euler.
  std::optional<Integrator> integrator{};
  /// In rows of the log: up to 1,000, or kAutoDelay, which looks as far as 64. By default that of
  /// Model::timing, or else none.
  std::optional<Delay> delay{};

  /// The log's state columns are noisy readings of these states. A model with `observe` has sensors
  /// without this, and the columns are its outputs.
  std::vector<int> measured{};
  /// Each column's standard deviation. By default it is estimated.
  std::vector<double> noise{};
  /// A rough guess of the state, for the hidden ones. By default the model's state of rest.
  std::vector<double> start{};
  std::vector<Bound> bounds{};
  InputHold input_hold = InputHold::zero;
  /// The first rows of a free run set its state, and are not scored. By default one, or with
  /// sensors 50, but at most a quarter of the run.
  std::optional<int> settle{};
  /// The standard deviation of `start`, for all states or for each. 0 says that the log's first
  /// state is known. By default it is twice as far as the state moves.
  std::vector<double> start_error{};
};

struct FitResult {
  /// For each state, the root mean square error over the held-out windows. Infinite if the
  /// simulation ran away.
  std::vector<double> rmse;
  /// The same for no model at all, which predicts that the state stays as it is.
  std::vector<double> rmse_no_model;
  int horizon = 0;
  std::int64_t rows_used = 0;      ///< of the log, whether fitted or held out
  std::int64_t rows_held_out = 0;  ///< 0 if the log is too short; rmse is then the fit's own
  bool converged = false;
  /// Reasons not to trust the fit, such as that it predicts worse than no model.
  std::vector<std::string> warnings;
  Integrator integrator = Integrator::euler;  ///< the one that was used
  double delay = 0;                           ///< in rows, as given or estimated

  /// For each column, the root mean square error of a free run over each unbroken part of the
  /// held-out rows. It is large or infinite for an unstable plant, however good the model.
  std::vector<double> simulation_rmse{};
  /// The held-out rows, and the same with the outputs of that free run. NaN is a missing value.
  Log held_out{}, simulated{};
  /// Empty for a network, whose weights mean nothing by themselves.
  std::vector<ParameterEstimate> estimates{};
  /// Between the errors of the estimates, row after row. NaN for one that is not identified.
  std::vector<double> correlations{};
  /// Why nothing usable came out, or nothing. The model is then as it was.
  std::string failure{};
  /// What the model lacks. Each also has a warning, and the errors of the estimates cover it.
  std::vector<Finding> findings{};
  /// What the log cannot test for. These are no reason to distrust the fit.
  std::vector<std::string> notes{};
  /// What a grey box's network has learned to add to each rate.
  std::vector<Curve> learned_terms{};
  Uncertainty uncertainty{};
};

/// How many states a log shows, by Schwarz's criterion on linear models with a noise model.
struct Order {
  struct Trial {
    int states;
    double misfit;   ///< twice the negative log-likelihood, but for a constant
    double penalty;  ///< the free numbers, times the logarithm of the rows
  };

  int states = 0;  ///< that of the trial with the least sum of the two
  std::vector<Trial> tried{};
};

/// For Model::network or Model::linear. The log's columns read the `measured` states, or else the
/// first. Throws BadInput as fit does.
Order choose_order(const Log& log, const FitOptions& options = {});

/// Sets the model's parameters to those that best simulate the log. Each window starts at a
/// measured state, or with sensors at an estimated one, and is integrated with the logged inputs.
/// Errors count relative to how far each state moves in a window, and large ones count less than
/// squared. The model keeps the timing. Throws BadInput, and leaves the model as it was, for a bad
/// option or a log that does not suit the model.
///
/// To explore on from there, seeking what the log lacks: explorer.warm_start_from(log).
FitResult fit(Model model, const Log& log, const FitOptions& options = {});

}  // namespace flexplore
