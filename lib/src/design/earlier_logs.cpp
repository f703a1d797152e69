#include "design/earlier_logs.hpp"

#include <algorithm>
#include <cmath>

#include "data/windows.hpp"
#include "estimate/experiment.hpp"
#include "estimate/posterior.hpp"
#include "model/roles.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"

namespace flexplore::detail {
namespace {

/// Of longer logs, blocks with this many rows in all stand for the rest.
constexpr int kStudiedRows = 20000, kStudiedBlocks = 8;
/// In spreads: the first guesses of the noise and of a disturbance.
constexpr double kGuessedNoise = 0.1, kGuessedDisturbance = 0.01;
/// Logs narrow a parameter's reach to this many standard errors, but as every model lacks
/// something, not below this share of what it was.
constexpr double kReachErrors = 4, kLeastReach = 0.25;

Samples samples_of(const DesignTask& task, const Log& log, const Windows& windows,
                   const DelayLine& delay_line) {
  Samples samples(static_cast<int>(count_steps(windows) + std::ssize(windows)),
                  delay_line.columns(task.d, task.m), task.sensors.size());
  for (const Window& window : windows) {
    const std::int64_t last = window.first + window.steps;
    Vector guess = task.start;
    task.sensors.match(filled_readings(log, window.first, window.first, last),
                       log.points().row(window.first).tail(task.m).transpose(), task.spread, guess);
    push_rows(log, window.first, last, window.since, delay_line, guess, samples);
  }
  return samples;
}

}  // namespace

void study_logs(DesignTask& task, const Log& log, std::vector<std::string>& warnings) {
  const int p = task.sensors.size();
  require(std::ssize(log.columns.states) == p && std::ssize(log.columns.inputs) == task.m,
          "the warm start has {} readings and {} inputs, and the model has {} and {}",
          log.columns.states.size(), log.columns.inputs.size(), p, task.m);
  const Windows whole = stretches(log);
  for (int j = 0; j < p; ++j) {
    require(!log.points().col(j).array().isNaN().all(),
            "the column {} of the warm start has no reading", log.columns.states[j]);
  }
  const double period = usual_period(log, whole), ratio = task.options.dt / period;
  require(task.delay == 0 || std::abs(ratio - 1) < 0.01,
          "the warm start has a row every {:.4g} and dt is {}; with a delay they must be the same",
          period, task.options.dt);
  const int rows = kStudiedRows;
  const Windows windows =
      count_steps(whole) <= rows ? whole : thin(cut(whole, rows / kStudiedBlocks), rows);
  Dynamics delayed = task.dynamics.with(DelayLine::fixed(task.delay));
  task.model.set_parameters(task.prior.origin);
  const Samples samples = samples_of(task, log, windows, delayed.delay_line());

  Prior prior = task.prior;
  prior.least_spread = task.spread;
  Hypothesis first{prior.origin, p, task.d, task.delay};
  first.spread = task.spread;
  first.sensor_noise() = (kGuessedNoise * task.output_spread).cwiseAbs2();
  first.disturbances() = (kGuessedDisturbance * task.spread).cwiseAbs2();
  if (prior.noise_is_given) {
    first.noise.head(p) = prior.least_noise;
  } else {
    prior.least_noise = (kFinestNoise * task.output_spread).cwiseAbs2();
  }
  Experiment experiment{delayed, task.sensors, samples, prior};
  // A network comes fitted, and a filter would only disturb it.
  experiment.learns = !is_network(task.model);
  const Fit fit = experiment.fit(first);
  const Hypothesis& found = fit.at;
  const Matrix information = fit.information * static_cast<double>(count_steps(whole)) /
                             (static_cast<double>(count_steps(windows)) * fit.whiteness.inflation);

  task.noise = found.sensor_noise();
  const auto sizes = prior.deviations.asDiagonal();
  task.known = Matrix(sizes * information * sizes)(task.learned, task.learned);
  if (!experiment.learns) return;
  if (!fit.whiteness.is_white) {
    warnings.emplace_back(
        "the model does not explain the warm start down to its noise, so the plan keeps the "
        "model's own values, and the errors to expect are rough. Fit the model to those logs "
        "first, and check " +
        option("delay") + " and " + option("integrator"));
    return;
  }
  task.prior.origin = found.theta;
  task.disturbance = found.disturbances();
  task.model.set_parameters(found.theta);
  const Posterior known = posterior(task.model, information, prior);
  for (const int i : task.learned) {
    const double widest = task.request.roughness * std::abs(found.theta[i]);
    task.reach[i] =
        std::clamp(kReachErrors * known.estimates[i].standard_error, kLeastReach * widest, widest);
  }
}

}  // namespace flexplore::detail
