#include "fit/refinement.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <numeric>
#include <ranges>
#include <utility>

#include "estimate/posterior.hpp"
#include "estimate/rivals/findings.hpp"
#include "estimate/rivals/stale_samples.hpp"
#include "estimate/robot_notes.hpp"
#include "estimate/uncertainty.hpp"
#include "fit/feedback.hpp"
#include "fit/first_fit.hpp"
#include "fit/learned_terms.hpp"
#include "model/roles.hpp"
#include "model/state.hpp"
#include "support/spelling.hpp"

namespace flexplore::detail {
namespace {

/// A log as the filter sees it.
class Refinement {
 public:
  Refinement(const Fitter& fitter, const Windows& all, const Solution& first)
      : fitter_(fitter),
        task_(fitter.task()),
        first_(first),
        dynamics_(fitter.dynamics(first)),
        start_(first.theta, task_.sensors.size(), task_.model.states(), first.delay),
        prior_(make_prior()) {
    if (estimates_delay(task_)) {
      dynamics_ = dynamics_.with(DelayLine::around(first.delay, kDelayReach)
                                     .logged(task_.options.input_hold, first.fresh));
    }
    if (first.trajectory) guess_from_simulation(all);
  }

  /// The rows at which the filter begins are those whose inputs are known, unless the first state
  /// is given.
  [[nodiscard]] Windows stretches_of(const Windows& blocks) const {
    Windows whole = joined(blocks), known = with_known_inputs(whole, first_.delay);
    if (!prior_.first_state || whole[0].first > 0) return known;
    known = with_known_inputs({whole.begin() + 1, whole.end()}, first_.delay);
    known.insert(known.begin(), whole[0]);
    return known;
  }

  Experiment experiment_of(const Windows& blocks) {
    const Windows windows = stretches_of(blocks);
    const int d = task_.model.states();
    Experiment result{dynamics_,
                      task_.sensors,
                      {static_cast<int>(count_steps(windows) + std::ssize(windows)),
                       dynamics_.columns(), task_.sensors.size()},
                      prior_};
    for (const Window& window : windows) {
      push_rows(task_.log, window.first, window.first + window.steps, window.since,
                dynamics_.delay_line(), Vector::Zero(d), result.samples);
      for (int k = 0; k <= window.steps; ++k) {
        const int t = result.samples.size() - 1 - window.steps + k;
        result.times.push_back(task_.log.times[window.first + k]);
        result.samples.guess(t, d) =
            first_.trajectory ? trajectory_.at(window.first + k).value_or(trajectory_.centre)
                              : Vector(result.samples[t].reading);
      }
    }
    if (windows[0].first > 0) result.prior.first_state.reset();
    if (!first_.trajectory) result.guess_from_readings(start_);
    stale_ = drop_stale_readings(result);
    if (task_.options.iterations > 0)
      result.passes = std::min(result.passes, task_.options.iterations + 1);
    if (const auto& progress = task_.options.progress)
      result.progress = [&progress](double cost) { progress(1, std::exp(cost)); };
    return result;
  }

  [[nodiscard]] const Hypothesis& start() const { return start_; }
  /// The sensors of which the last experiment has left readings out.
  [[nodiscard]] const std::vector<Term>& stale() const { return stale_; }

  /// The held-out rows are scored on windows of that length.
  void keep_horizon_of(const Solution& other) { first_.horizon = other.horizon; }

  [[nodiscard]] Solution solution_of(const Fit& fit) const {
    Solution result = first_.under(fit.integrator);
    if (task_.options.iterations == 0 || !fit.follows_readings()) return result;
    result.theta = fit.at.theta;
    result.delay = fit.at.delay;
    result.converged = first_.converged || fit.converged;
    return result;
  }

 private:
  [[nodiscard]] Prior make_prior() const {
    Model model = task_.model;
    model.set_parameters(state_of(model).robot ? fitter_.first_parameters() : first_.theta);
    Prior prior(model, task_.bounds, task_.sensors.size(), task_.options.noise);
    prior.centre_on(first_.theta, fitter_.first_parameters());
    prior.first_state =
        FirstState::from(task_.options.start, task_.options.start_error, model.states());
    return prior;
  }

  /// Half of the simulation's error is put down to the sensors, and a disturbance may take the
  /// rest.
  void guess_from_simulation(const Windows& all) {
    const Windows stretches = stretches_of(all);
    Shooting simulated(fitter_.setup(first_), task_.log,
                       cut(stretches, fitter_.compared_horizon(first_)));
    simulated.fit_starts(first_.theta);
    trajectory_ = simulated.trajectory();
    const Vector& scales = simulated.scales();
    const Vector misfits = Vector::Map(simulated.rmse().data(), scales.size())
                               .cwiseQuotient(scales)
                               .cwiseMax(kFinestNoise)
                               .cwiseMin(1);
    start_.spread = prior_.least_spread = trajectory_.spread;
    start_.disturbances() = (0.1 * misfits.maxCoeff() * trajectory_.spread).cwiseAbs2();
    start_.sensor_noise() = prior_.least_noise;
    if (prior_.noise_is_given) return;
    start_.sensor_noise() = misfits.cwiseProduct(scales).cwiseAbs2() / 2;
    prior_.least_noise = (kFinestNoise * scales).cwiseAbs2();
  }

  const Fitter& fitter_;
  const FitTask& task_;
  Solution first_;
  Dynamics dynamics_;
  Hypothesis start_;
  Prior prior_;
  Trajectory trajectory_;
  std::vector<Term> stale_;
};

/// Names the inputs that push the states the other way than they did under the first parameters.
void warn_of_reversal(const Experiment& experiment, const Vector& first,
                      const std::vector<std::string>& inputs, std::vector<std::string>& warnings) {
  Model model = experiment.dynamics.model();
  Dynamics plain(model, Integrator::euler, experiment.dynamics.dt());
  const Vector fitted = model.parameters();
  if (!(fitted.array() * physical_sizes(model, first).array() * first.array() < 0).any()) return;
  const Samples& samples = experiment.samples;
  Matrix points(samples.size(), plain.columns());
  for (int t = 0; t < samples.size(); ++t) points.row(t) = samples[t].point.head(points.cols());
  for (int j = 0; j < model.inputs(); ++j) {
    const auto effects_under = [&](const Vector& theta) {
      Matrix other = points, rates(points.rows(), model.states()), other_rates = rates;
      other.col(model.states() + j).reverseInPlace();
      model.set_parameters(theta);
      plain.predict(points, rates);
      plain.predict(other, other_rates);
      return Matrix(rates - other_rates);
    };
    const Matrix before = effects_under(first), after = effects_under(fitted);
    const Vector agreement = before.cwiseProduct(after).colwise().sum();
    if (!(agreement.minCoeff() < 0 && agreement.maxCoeff() <= 0)) continue;
    warnings.push_back(fmt::format(
        "{} acts the other way than the model's starting values say, so some constants have "
        "changed their sign. If they cannot, an encoder or the drive is wired in reverse",
        inputs[j]));
  }
}

void warn_of_euler(std::vector<std::string>& warnings) {
  warnings.push_back(fmt::format(
      "Euler steps explain the log better than a plant in continuous time, so the parameters are "
      "those of such steps. That is right for a simulation that steps so, and {} then says it; "
      "for a real machine, give {}",
      option("integrator", "euler"), option("integrator", "adaptive")));
}

/// A fit of all rows from one start.
struct Attempt {
  /// One that is `cautious` finds the noise before it lets the parameters go.
  Attempt(const Fitter& fitter, const Windows& all, const Solution& first, bool cautious)
      : refinement(fitter, all, first),
        experiment(refinement.experiment_of(all)),
        fit(experiment.fit(cautious ? noise_under(refinement.start()) : refinement.start())) {}

  [[nodiscard]] Hypothesis noise_under(const Hypothesis& start) const {
    Experiment held = experiment;
    held.learns = false;
    held.prior.held.resize(start.theta.size());
    std::iota(held.prior.held.begin(), held.prior.held.end(), 0);
    return held.fit(start).at;
  }

  Refinement refinement;
  Experiment experiment;
  Fit fit;
};

/// A simulation knows nothing of disturbances, so they may have led the first fit further astray
/// than the user's own guess is.
Attempt best_attempt(const Fitter& fitter, const Windows& all, const Solution& first) {
  Attempt attempt(fitter, all, first, false);
  const Fit& fit = attempt.fit;
  if (fitter.task().options.iterations == 0 || has_weights(fitter.task().model) ||
      (fit.converged && fit.whiteness.is_white && fit.loaded.empty())) {
    return attempt;
  }
  Attempt other(fitter, all, fitter.start_like(first), true);
  other.refinement.keep_horizon_of(first);
  return other.fit.follows_readings() && other.fit.cost < fit.cost ? other : attempt;
}

Diagnosis diagnosis_of(const Fitter& fitter, const Experiment& experiment, const Fit& fit) {
  if (fitter.task().options.iterations == 0) return {{fit, fit}};
  const Rivals::Euler euler = chooses_integrator(fitter.task())     ? Rivals::Euler::offered
                              : fit.integrator == Integrator::euler ? Rivals::Euler::vouched
                                                                    : Rivals::Euler::absent;
  return diagnose(experiment, fit, {euler, kLongestLoggedDelay, fitter.first_parameters(), true});
}

/// Fits all rows with Euler's steps, which have won on what may have been a part of them.
void adopt_euler(Experiment& experiment, Fit& fit, Diagnosis& diagnosis,
                 std::vector<std::string>& warnings) {
  Comparison& timing = diagnosis.timing;
  Experiment stepped = experiment.under(Integrator::euler);
  const Fit euler = stepped.fit(timing.euler.value().at);
  if (!euler.follows_readings() || (!diagnosis.posterior && !beats(euler, fit))) {
    diagnosis = {{fit, fit}};
    return;
  }
  warn_of_euler(warnings);
  experiment = std::move(stepped);
  timing.own = timing.euler.value();
  fit = euler;
}

/// A state goes by the column that reads it.
Names names_in(const FitTask& task) {
  Names names = Names::numbered(task.model, task.sensors.size());
  names.inputs = task.log.columns.inputs;
  names.readings = task.log.columns.states;
  names.steps = "rows";
  const std::vector<int>& measured = task.sensors.measured();
  for (std::size_t j = 0; j < measured.size(); ++j) names.states[measured[j]] = names.readings[j];
  return names;
}

}  // namespace

bool can_refine(const Model& model) {
  return !is_network(model) && model.parameter_count() <= kMostFiltered;
}

Refined refine(const Fitter& fitter, const Windows& all, const Solution& first, FitResult& result) {
  const FitTask& task = fitter.task();
  Model model = task.model;
  auto [refinement, experiment, fit] = best_attempt(fitter, all, first);
  Diagnosis diagnosis = diagnosis_of(fitter, experiment, fit);
  if (chooses_integrator(task) && diagnosis.timing.best.integrator == Integrator::euler)
    adopt_euler(experiment, fit, diagnosis, result.warnings);
  for (const Term& term : refinement.stale() | std::views::reverse)
    diagnosis.flaws.insert(diagnosis.flaws.begin(), {term});

  Refined refined{refinement.solution_of(fit), refinement.solution_of(fit)};
  if (count_steps(fitter.blocks()) < count_steps(all) && task.options.iterations > 0) {
    Experiment rest = refinement.experiment_of(fitter.blocks()).under(fit.integrator);
    rest.tolerance = kCoarseTolerance;
    refined.fitted = refinement.solution_of(rest.fit(fit.at));
  }

  model.set_parameters(refined.all.theta);
  if (task.estimates_starts) {
    warn_of_hidden_states(experiment.dynamics, task.sensors, experiment.samples, fit.at.spread,
                          result.warnings);
  }
  Matrix information = (fit.follows_readings() ? 1 : 0) * fit.information / fit.whiteness.inflation;
  const bool is_law = discount_control_law(experiment, information);
  Posterior found = posterior(model, information, experiment.prior);
  result.correlations = std::move(found.correlations);
  Review review{std::move(found.estimates), std::move(found.warnings)};
  // If the model lacks something unknown, a simulation and a filter are misled in different ways.
  const Fit& best = diagnosis.timing.best;
  for (int i = 0; i < model.parameter_count() && !best.whiteness.is_white && !diagnosis.posterior;
       ++i) {
    double& error = review.estimates[i].standard_error;
    if (fit.integrator == first.integrator && !has_weights(model))
      error = std::hypot(error, fit.at.theta[i] - first.theta[i]);
  }
  const Names names = names_in(task);
  allow_for_rivals(model, diagnosis, fit.at.theta, names, review);
  if (!review.doubts.empty() && (is_law || answers_readings(experiment, fit)))
    review.doubts.push_back(feedback_warning());
  result.warnings.insert(result.warnings.end(), review.doubts.begin(), review.doubts.end());
  task.bounds.warn(model, result.warnings);
  warn_of_reversal(experiment, fitter.first_parameters(), task.log.columns.inputs, result.warnings);
  warn_of_misfit(experiment, best, review.warnings);
  result.warnings.insert(result.warnings.end(), review.warnings.begin(), review.warnings.end());
  add_robot_notes(model, fit, information, experiment.prior, review);
  result.uncertainty = uncertainty_of(model, experiment, fit, information);
  allow_for(diagnosis, review.findings, model, task.period, result.uncertainty);
  refined.is_explained = best.whiteness.is_white && best.follows_readings() &&
                         (!review.findings.empty() || review.doubts.empty());
  result.estimates = std::move(review.estimates);
  result.findings = std::move(review.findings);
  result.notes = std::move(review.notes);
  result.learned_terms = learned_terms(experiment, names);
  return refined;
}

}  // namespace flexplore::detail
