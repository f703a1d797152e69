#pragma once

#include <functional>
#include <utility>

#include "data/samples.hpp"
#include "estimate/filter_listener.hpp"
#include "estimate/hypothesis.hpp"
#include "estimate/model_checks.hpp"
#include "estimate/prior.hpp"

namespace flexplore::detail {

/// The filter's time grows with the square of the parameters. It takes no model with more.
constexpr int kMostFiltered = 300;
/// In spreads. A smaller error is the integrator's own, and not noise.
constexpr double kFinestNoise = 1e-6;

/// A fit ends with the step that promises to gain less than this in cost, for each parameter. The
/// first moves them by a third of their errors, and the second by one.
constexpr double kFineTolerance = 0.1, kCoarseTolerance = 1;

constexpr int kFewestQuickSamples = 64;

/// M for a filter in which any reading may depend on any parameter.
GramInverse dense_information(const Model& model, double forgetting);

/// The samples that a pass linearises at once.
constexpr int kLinearizedAtOnce = 64;

/// The hypothesis that explains an experiment best, and what the samples say about it.
struct Fit {
  [[nodiscard]] bool follows_readings() const { return used > 0.5; }

  Integrator integrator;
  Hypothesis at{};
  double cost = 0;  ///< twice the negative log-likelihood
  /// Without the first samples after each jump. Models with other states differ there by what they
  /// assume of them.
  double settled_cost = 0;
  double work = 0;  ///< about how many rates it has evaluated
  bool converged = false;
  bool is_disturbed = false;  ///< a disturbance or a load shows
  /// Of the samples alone, if the innovations were white. An estimated delay is eliminated.
  Matrix information{};
  Vector linearized_at{};               ///< the theta at which that was taken
  std::optional<double> delay_error{};  ///< if the delay is estimated
  double used = 0;                      ///< the share of the readings that were not wild
  Matrix innovations{};                 ///< over their deviations, with a column for each sample
  Vector deviations{};
  Whiteness whiteness{};
  /// The states on which a load drifts, each with the variance of that over its own error.
  std::vector<std::pair<int, double>> loaded{};
};

/// Samples, with all that is assumed about them. It is the same whether a run or a log gave them.
/// Every call leaves the model with any parameters.
struct Experiment {
  /// For samples whose guesses are readings of the whole state: a hypothesis from their spread, and
  /// from their errors over one step. It sets the prior's least noise and spread.
  void guess_from_readings(Hypothesis& hypothesis);
  /// The maximum of the likelihood. The prior only holds what the samples do not show.
  Fit fit(Hypothesis from);
  /// What one pass costs under this hypothesis, with theta free.
  double cost_of(const Hypothesis& hypothesis, FilterListener* listener = nullptr);

  [[nodiscard]] Experiment under(Integrator integrator) const;
  /// With this delay, and rows that serve any within `reach` steps of it. The inputs are those of
  /// the samples nearby.
  [[nodiscard]] Experiment with_delays(double delay, int reach) const;
  /// The same for any line.
  [[nodiscard]] Experiment with_line(const DelayLine& wide) const;
  /// As many as a quick pass takes, if a step evaluates f so many times.
  [[nodiscard]] int quick_samples(int evaluations) const;
  /// With a few stretches that have at most this many samples in all.
  [[nodiscard]] Experiment thinned(int count) const;
  /// A row for each sample: its guess of the state, and the mean of the inputs that act.
  [[nodiscard]] Matrix mean_points() const;
  /// The state that a step of the model leads to from each sample's guess, less the next guess.
  /// There is a row for each sample, which is zero at a jump.
  Matrix step_errors(const Hypothesis& hypothesis);

  Dynamics dynamics;  ///< with the samples' delay line
  Sensors sensors;
  Samples samples;
  Prior prior;
  double forgetting = 1;
  int passes = 30;
  double tolerance = kFineTolerance;
  bool learns = true;  ///< off to estimate only the noise
  /// Called after each pass, with its cost for each reading.
  std::function<void(double)> progress{};
  std::vector<double> times{};  ///< of each sample, where a message may need them
};

/// Sets the spreads and the noise for samples whose guesses are readings of the whole state, given
/// the variance of each state's error over one step. It does not allocate.
void guess_noise(const Samples& samples, VectorIn step_variances, Prior& prior,
                 Hypothesis& hypothesis);

}  // namespace flexplore::detail
