#pragma once

#include <array>
#include <memory>
#include <optional>

#include "estimate/shooting.hpp"
#include "fit/raw_units.hpp"
#include "flexplore/fit.hpp"
#include "model/state_space.hpp"
#include "plant/parameter_bounds.hpp"
#include "support/names.hpp"

namespace flexplore::detail {

/// The longest delay that is sought in a log, in rows.
constexpr int kLongestLoggedDelay = 64;

/// Parameters, with the timing under which they were fitted.
struct Solution {
  [[nodiscard]] Solution under(Integrator other) const {
    Solution result = *this;
    result.integrator = other;
    return result;
  }

  Integrator integrator;
  double delay;
  Vector theta;
  bool converged = false;
  bool fresh = false;  ///< as in DelayLine
  int horizon = 0;
  /// Null where windows start at their readings.
  std::shared_ptr<const Trajectory> trajectory{};
  /// Null, or the linear model from which the built-in network has grown.
  std::shared_ptr<const Solution> linear{};
};

/// Where the built-in network's states lie, by its scales.
std::shared_ptr<const Trajectory> typical_states(const StateSpace& network, const Vector& theta);

/// What a fit is asked to do. The log and the options must outlive it.
struct FitTask {
  Model model;
  const Log& log;
  const FitOptions& options;
  Sensors sensors;
  ParameterBounds bounds;
  std::vector<int> angles;  ///< the columns that wrap
  bool has_whole_states;
  bool estimates_starts;
  double period;
  /// Of the last stage. Without it, windows grow for as long as that helps.
  std::optional<int> horizon;
};

/// Fits a model to some blocks of a log. Every call leaves the model with any parameters.
class Fitter {
 public:
  /// The task must outlive it.
  Fitter(const FitTask& task, Windows blocks);
  /// The same on a small part of the blocks, with few iterations.
  [[nodiscard]] Fitter rough() const;

  [[nodiscard]] const FitTask& task() const { return *task_; }
  [[nodiscard]] const Windows& blocks() const { return blocks_; }
  [[nodiscard]] const Vector& first_parameters() const { return start_; }
  /// Of a window that can tell its first state.
  [[nodiscard]] int shortest_horizon() const { return shortest_horizon_; }
  /// Those under this timing, with a guess of the states.
  [[nodiscard]] Solution start(Integrator integrator, double delay) const;
  [[nodiscard]] Solution start_like(const Solution& timed) const;

  /// The best parameters for the timing of `from`. The built-in network is only scored here.
  [[nodiscard]] Solution fit(const Solution& from) const;
  /// The same, but if that fits poorly, other starts are tried.
  [[nodiscard]] Solution fit_with_restarts(const Solution& from) const;
  /// Whether steps of RK4 are nearly exact, for a solution that has them.
  [[nodiscard]] bool is_nearly_exact(const Solution& draft) const;
  /// The last stage of a fit again, on other blocks.
  [[nodiscard]] Solution refit(const Windows& blocks, const Solution& fitted) const;
  /// Moves the delay too, to the nearest minimum.
  [[nodiscard]] Solution fit_with_delay(const Solution& from) const;
  /// The same from several delays, wherever the log hints at one.
  [[nodiscard]] Solution seek_delay(const Solution& from) const;

  /// By Laplace's approximation to the errors of some windows, if there are few enough parameters.
  [[nodiscard]] Uncertainty uncertainty_of(const Solution& solution) const;

  /// On windows that are short enough for there to be several.
  [[nodiscard]] double loss(const Solution& solution) const;
  [[nodiscard]] int compared_horizon(const Solution& solution) const;

  [[nodiscard]] Dynamics dynamics(const Solution& solution) const;
  /// For a simulation under this timing. The solution must outlive the call that takes it.
  [[nodiscard]] Shooting::Setup setup(const Solution& solution) const;
  /// A first guess of the states in the log, from the model alone.
  [[nodiscard]] Trajectory first_guess(const Solution& solution) const;
  /// The states that each window's first rows alone suggest.
  static Trajectory starts_from(const Shooting::Setup& setup, const Log& log, Windows windows,
                                int rows, VectorIn values);
  /// The windows whose inputs are known under this delay. A rough fit guesses the others.
  [[nodiscard]] Windows windows(int steps, double delay) const;

 private:
  /// One fit to windows of one length.
  struct Stage {
    int horizon = 0;
    bool is_last = false;
    int learned = 0;  ///< as in Shooting::Setup
    /// Empty, or how far each learned parameter is expected to be from `origin`.
    Vector deviations{}, origin{};
    int iterations = 0;
  };
  struct Staged {
    Solution solution;
    double misfit;  ///< the error over that without a model
    double loss;
    /// Of an error in a window's first state, in this stage and in the next.
    double amplification = 1, next_amplification = 1;
  };

  [[nodiscard]] Fitter starting_at(const Vector& theta) const;
  /// The shortest windows, for a fit from these parameters.
  [[nodiscard]] Stage first_stage(const Vector& theta) const;
  [[nodiscard]] Staged run(const Stage& stage, const Solution& from) const;
  /// Stages of growing windows, from that of `stage` on.
  [[nodiscard]] Staged grow(Stage stage, const Solution& from) const;
  [[nodiscard]] int longest_horizon() const;
  [[nodiscard]] MinimizeOptions limits(int horizon, int iterations, VectorIn values) const;

  // In delay_fit.cpp.
  [[nodiscard]] double delay_by_single_steps(const Solution& from) const;
  [[nodiscard]] double delay_by_scanning(const Solution& from) const;

  const FitTask* task_;
  Model model_;
  Windows blocks_;
  int iterations_;
  int learned_;  ///< the built-in network's scales are not
  int shortest_horizon_;
  bool rough_ = false;
  Vector start_;
  RawUnits raw_units_;
  std::shared_ptr<std::array<std::optional<Dynamics>, kIntegratorNames.size()>>
      dynamics_;  ///< made when first needed
};

}  // namespace flexplore::detail
