#include "design/earlier_logs.hpp"

#include <algorithm>
#include <cmath>

#include "data/windows.hpp"
#include "estimate/information/eigen_pairs.hpp"
#include "estimate/posterior.hpp"
#include "model/roles.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

/// Of longer logs, blocks with this many rows in all stand for the rest. Autograd gets a twentieth.
constexpr int kStudiedRows = 20000, kStudiedBlocks = 8;
constexpr int kStudyPasses = 30;
/// In spreads: the first guess of the noise, the least noise, and the first guess of a disturbance.
constexpr double kGuessedNoise = 0.1, kFinestNoise = 1e-6, kGuessedDisturbance = 0.01;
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

/// The information of the logs alone, from a covariance that includes the prior.
Matrix information_in(const DesignTask& task, const Matrix& covariance) {
  const Eigen::Index n = std::ssize(task.learned);
  const Vector& sizes = task.prior.deviations;
  const auto [variances, axes] = eigen_pairs(Matrix::NullaryExpr(n, n, [&](auto row, auto column) {
    const int i = task.learned[row], j = task.learned[column];
    return covariance(i, j) / (sizes[i] * sizes[j]);
  }));
  const Matrix scaled =
      axes * (1 / variances.array().max(1e-15) - 1).max(0.0).matrix().asDiagonal();
  return scaled.lazyProduct(axes.transpose());
}

}  // namespace

void study_logs(DesignTask& task, const Log& log, std::vector<std::string>& warnings) {
  const int p = task.sensors.size(), n = task.model.parameter_count();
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
  const int rows = kStudiedRows / (task.model.engine() == Engine::compiled ? 1 : 20);
  const Windows windows =
      count_steps(whole) <= rows ? whole : thin(cut(whole, rows / kStudiedBlocks), rows);
  Dynamics delayed = task.dynamics.with(DelayLine::fixed(task.delay));
  task.model.set_parameters(task.prior.origin);
  const Samples samples = samples_of(task, log, windows, delayed.delay_line());

  Prior prior = task.prior;
  prior.least_spread = task.spread;
  Hypothesis first{prior.origin, Vector(p + task.d), task.spread, task.delay};
  first.noise.head(p) = (kGuessedNoise * task.output_spread).cwiseAbs2();
  first.noise.tail(task.d) = (kGuessedDisturbance * task.spread).cwiseAbs2();
  if (prior.noise_is_given) {
    first.noise.head(p) = prior.least_noise;
  } else {
    prior.least_noise = (kFinestNoise * task.output_spread).cwiseAbs2();
  }
  const GramInverse shape(full_sparsity(task.d, n), task.d, n,
                          {.regularization = 1,
                           .relative_regularization = 1,
                           .forgetting = 1,
                           .exact_limit = n,
                           .share = false});
  Review review({delayed, task.sensors, prior.held}, prior, shape,
                static_cast<int>(windows.size()));
  // A network comes fitted, and a filter would only disturb it.
  review.learns = !is_network(task.model);
  review.restart(first);
  review.settle(samples, kStudyPasses);
  const Whiteness whiteness = whiteness_of(review.innovations(samples));
  const Hypothesis& found = review.track().belief.at;
  const Matrix covariance = covariance_of(review.track().information);

  task.noise = found.noise.head(p);
  task.known = information_in(task, covariance) * static_cast<double>(count_steps(whole)) /
               (static_cast<double>(count_steps(windows)) * whiteness.inflation);
  if (!review.learns) return;
  if (!whiteness.is_white) {
    warnings.emplace_back(
        "the model does not explain the warm start down to its noise, so the plan keeps the "
        "model's own values, and the errors to expect are rough. Fit the model to those logs "
        "first, and check --delay and --integrator");
    return;
  }
  task.prior.origin = found.theta;
  task.disturbance = found.noise.tail(task.d);
  for (const int i : task.learned) {
    const double widest = task.request.roughness * std::abs(found.theta[i]);
    task.reach[i] =
        std::clamp(kReachErrors * std::sqrt(covariance(i, i)), kLeastReach * widest, widest);
  }
}

}  // namespace flexplore::detail
