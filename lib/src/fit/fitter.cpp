#include "fit/fitter.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "dynamics/delay_search.hpp"
#include "model/parameter_kinds.hpp"
#include "support/angles.hpp"
#include "support/option_table.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

/// The shorter horizons only find a start for the next, so they get less work.
constexpr int kStageRatio = 4, kStageRows = 10000, kStageIterations = 20;
constexpr int kRoughRows = 3000;
constexpr int kLongestLoggedDelay = 64;
/// Losses that differ by less than this differ by the integrator's own error.
constexpr double kLeastLoss = 1e-11;

}  // namespace

Fitter::Fitter(Model model, const Log& log, Windows blocks, int horizon, const FitOptions& options)
    : model_(std::move(model)),
      log_(log),
      blocks_(std::move(blocks)),
      horizon_(horizon),
      iterations_(options.iterations),
      options_(options),
      start_(model_.parameters()),
      dynamics_(std::make_shared<decltype(dynamics_)::element_type>()) {}

Fitter Fitter::rough() const {
  Fitter other = *this;
  other.blocks_ = thin(blocks_, kRoughRows);
  other.iterations_ = std::min(iterations_, kStageIterations);
  other.rough_ = true;
  return other;
}

Dynamics Fitter::dynamics(const Solution& solution) const {
  std::optional<Dynamics>& kept = dynamics_->at(static_cast<std::size_t>(solution.integrator));
  // Rows with two inputs make the workspace at once, so that all copies share it.
  if (!kept) kept = Dynamics(model_, solution.integrator, 1).with({.count = 2});
  return *kept;
}

Simulation Fitter::simulation(const Solution& solution, const Log& log, Windows windows) const {
  return {dynamics(solution), solution.delay, log, options_.angles, std::move(windows)};
}

MinimizeOptions Fitter::limits(int horizon, int iterations) const {
  return {.iterations = iterations,
          .sizes = physical_sizes(model_, start_),
          .progress = [this, horizon](double loss) {
            if (options_.progress) options_.progress(horizon, loss);
          }};
}

Windows Fitter::windows(int steps, double delay) const {
  Windows all = cut(blocks_, steps);
  if (rough_) return all;
  all = with_known_inputs(all, delay);
  require(!all.empty(), "the delay of {:.4g} rows is longer than every unbroken part of the log",
          delay);
  return all;
}

/// Long windows have many local minima, so the horizon grows in stages.
Solution Fitter::fit(const Solution& from) const {
  std::vector<int> stages{horizon_};
  while (stages.back() > 1) stages.push_back(std::max(1, stages.back() / kStageRatio));
  std::ranges::reverse(stages);

  Solution result = from;
  for (const int steps : stages) {
    const bool last = steps == horizon_;
    const Windows all = windows(steps, from.delay);
    Simulation problem = simulation(from, log_, last ? all : thin(all, kStageRows));
    // Noise can mislead short windows so far that the start was better.
    if (problem.loss(from.theta) < problem.loss(result.theta)) result.theta = from.theta;
    const int iterations = last ? iterations_ : std::min(iterations_, kStageIterations);
    result.converged = minimize(problem, result.theta, limits(steps, iterations));
  }
  return result;
}

Solution Fitter::fit_with_delay(const Solution& from) const {
  const Eigen::Index n = from.theta.size();
  const double longest = rough_ ? std::max<double>(kLongestLoggedDelay, from.delay)
                                : std::min(std::round(from.delay) + 1, kLongestDelay);
  const Windows all = windows(horizon_, longest);
  Simulation problem = simulation(from, log_, all);
  MinimizeOptions bounded = limits(horizon_, iterations_);
  bounded.lowest = Vector::Constant(n + 1, -HUGE_VAL);
  bounded.highest = Vector::Constant(n + 1, HUGE_VAL);
  bounded.sizes.conservativeResize(n + 1);
  bounded.sizes[n] = 1;
  bounded.lowest[n] = 0;
  bounded.highest[n] = longest;
  Vector values(n + 1);
  values << from.theta, from.delay;
  minimize(problem, values, bounded);

  // The loss has a kink at each whole delay, where the parameters may have stopped short.
  Solution result{from.integrator, values[n], values.head(n)};
  Simulation fixed = simulation(result, log_, all);
  result.converged = minimize(fixed, result.theta, limits(horizon_, iterations_));
  return result;
}

/// This finds a delay even where the wrong one has spoilt the parameters, but noise may hide it.
double Fitter::delay_by_single_steps(const Solution& from) const {
  const double delay = std::min<double>(from.delay, kLongestLoggedDelay);
  Dynamics open = dynamics(from).with(Pairing::between(0, kLongestLoggedDelay, delay));
  const Windows steps = thin(cut(blocks_, 1), kRoughRows);
  const int d = model_.states();
  Matrix points(steps.size(), open.columns());
  Matrix rates(steps.size(), d);
  std::vector<double> durations;
  Vector point(open.columns());
  for (Eigen::Index i = 0; i < points.rows(); ++i) {
    const std::int64_t row = steps[i].first;
    write_point(log_, row, steps[i].since, open.pairing(), point);
    points.row(i) = point;
    durations.push_back(log_.times[row + 1] - log_.times[row]);
    rates.row(i) = (log_.points().row(row + 1) - log_.points().row(row)).head(d);
    for (const int k : options_.angles) rates(i, k) = wrapped(rates(i, k));
    rates.row(i) /= durations.back();
  }
  Model(model_).set_parameters(from.theta);
  DelaySearch(open, static_cast<int>(points.rows())).settle(open, {points, rates, durations});
  return open.pairing().delay;
}

/// This sees through noise, but needs parameters that are roughly right.
double Fitter::delay_by_scanning(const Solution& from) const {
  Simulation problem = simulation(from, log_, cut(blocks_, horizon_));
  Vector values(from.theta.size() + 1);
  std::pair best(HUGE_VAL, 0);
  for (int delay = 0; delay <= kLongestLoggedDelay; delay += 1 + delay / 4) {
    values << from.theta, delay;
    best = std::min(best, {problem.loss(values), delay});
  }
  return best.second;
}

Solution Fitter::seek_delay(const Solution& from) const {
  const auto loss = [&](const Solution& solution) {
    return simulation(solution, log_, cut(blocks_, horizon_)).loss(solution.theta);
  };
  Solution best = fit_with_delay(from);
  std::vector<double> tried{best.delay};
  for (const double delay : {delay_by_single_steps(from), delay_by_scanning(from)}) {
    if (std::ranges::any_of(tried, [&](double old) { return std::abs(old - delay) < 0.5; }))
      continue;
    tried.push_back(delay);
    Solution start{from.integrator, delay, start_};
    if (const Solution fitted{from.integrator, delay, from.theta}; loss(fitted) < loss(start)) {
      start = fitted;
    }
    if (const Solution rival = fit_with_delay(fit(start)); loss(rival) < loss(best)) best = rival;
  }
  return best;
}

bool Fitter::is_clearly_better(const Solution& rival, const Solution& other, double ratio,
                               double standard_errors) const {
  const Windows all = windows(horizon_, std::max(rival.delay, other.delay));
  const auto losses = [&](const Solution& solution) {
    Simulation problem = simulation(solution, log_, all);
    problem.loss(solution.theta);
    return problem.window_losses();
  };
  const Vector before = losses(other);
  const Vector gains = before - losses(rival);
  const double spread = (gains.array() - gains.mean()).matrix().norm();
  // A gain of orders of magnitude needs no statistics, even if a few windows hold all of it.
  const bool overwhelming = gains.sum() > 0.9 * before.sum();
  return gains.sum() > (1 - ratio) * before.sum() + kLeastLoss &&
         (overwhelming || gains.sum() > standard_errors * spread);
}

}  // namespace flexplore::detail
