// How the fitter finds a delay to start from.

#include <algorithm>
#include <cmath>
#include <utility>

#include "data/samples.hpp"
#include "estimate/delay_search.hpp"
#include "fit/fitter.hpp"
#include "support/option_table.hpp"

namespace flexplore::detail {
namespace {

constexpr int kSingleSteps = 3000;
constexpr double kRoughTolerance = 2e-3;
/// Losses are compared on at least this many windows.
constexpr int kComparedWindows = 8;

}  // namespace

Solution Fitter::fit_with_delay(const Solution& from) const {
  const int n = learned_;
  const double longest = rough_ ? std::max<double>(kLongestLoggedDelay, from.delay)
                                : std::min(std::round(from.delay) + 1, kLongestDelay);
  const Windows all = windows(from.horizon, longest);
  Shooting problem(setup(from), task_->log, all);
  MinimizeOptions plain = limits(from.horizon, iterations_, from.theta.head(n));
  if (rough_ && task_->estimates_starts) plain.tolerance = kRoughTolerance;
  MinimizeOptions bounded = plain;
  bounded.lowest.conservativeResizeLike(Vector::Constant(n + 1, -HUGE_VAL));
  bounded.highest.conservativeResizeLike(Vector::Constant(n + 1, HUGE_VAL));
  bounded.lowest[n] = 0;
  bounded.highest[n] = longest;
  bounded.sizes.conservativeResize(n + 1);
  bounded.sizes[n] = 1;
  Vector values(n + 1);
  values << from.theta.head(n), from.delay;
  problem.fit_starts(values);
  raw_units_.minimize(problem, values, bounded);

  // The loss has a kink at each whole delay, where the parameters may have stopped short.
  Solution result = from;
  result.delay = values[n];
  values.conservativeResize(n);
  Shooting fixed(setup(result), task_->log, all);
  fixed.fit_starts(values);
  result.converged = raw_units_.minimize(fixed, values, plain);
  result.theta.head(n) = values;
  fixed.loss(values);
  if (from.trajectory) result.trajectory = std::make_shared<Trajectory>(fixed.trajectory());
  return result;
}

/// This finds a delay even where the wrong one has spoilt the parameters, but noise may hide it.
double Fitter::delay_by_single_steps(const Solution& from) const {
  const double delay = std::min<double>(from.delay, kLongestLoggedDelay);
  Dynamics open = dynamics(from).with(DelayLine::between(0, kLongestLoggedDelay, delay));
  const Windows steps = thin(cut(blocks_, 1), kSingleSteps);
  const Log& log = task_->log;
  const int d = model_.states();
  Matrix points(steps.size(), open.columns());
  Matrix rates(steps.size(), d);
  std::vector<double> durations;
  Vector point(open.columns());
  for (Eigen::Index i = 0; i < points.rows(); ++i) {
    const std::int64_t row = steps[i].first;
    point.head(d) = log.points().row(row).head(d);
    write_inputs(log, row, steps[i].since, open.delay_line(), point.tail(point.size() - d));
    points.row(i) = point;
    durations.push_back(log.times[row + 1] - log.times[row]);
    for (int k = 0; k < d; ++k) {
      rates(i, k) =
          task_->sensors.difference(k, log.points()(row + 1, k), point[k]) / durations.back();
    }
  }
  Model(model_).set_parameters(from.theta);
  DelaySearch(open, static_cast<int>(points.rows())).search(open, {points, rates, durations});
  return open.delay_line().delay;
}

/// This sees through noise, but needs parameters that are roughly right.
double Fitter::delay_by_scanning(const Solution& from) const {
  std::pair best(HUGE_VAL, 0);
  Solution tried = from;
  for (int delay = 0; delay <= kLongestLoggedDelay; delay += 1 + delay / 4) {
    tried.delay = delay;
    best = std::min(best, {loss(tried), delay});
  }
  return best.second;
}

int Fitter::compared_horizon(const Solution& solution) const {
  if (task_->horizon) return *task_->horizon;
  const auto share = static_cast<int>(count_steps(blocks_) / kComparedWindows);
  return std::max(shortest_horizon_, std::min(solution.horizon, share));
}

double Fitter::loss(const Solution& solution) const {
  return Shooting(setup(solution), task_->log, cut(blocks_, compared_horizon(solution)))
      .fit_starts(solution.theta.head(learned_), 2);
}

Solution Fitter::seek_delay(const Solution& from) const {
  Solution best = fit_with_delay(from);
  std::vector<double> tried{from.delay, best.delay};
  const double scanned = delay_by_scanning(from);
  for (const double delay : {from.trajectory ? scanned : delay_by_single_steps(from), scanned}) {
    if (std::ranges::any_of(tried, [&](double old) { return std::abs(old - delay) < 0.5; })) {
      continue;
    }
    tried.push_back(delay);
    Solution fitted = from;
    fitted.delay = delay;
    Solution anew = fitted;
    if (learned_ == start_.size()) anew.theta = start_;
    Solution rival = fit_with_delay(fit(loss(fitted) <= loss(anew) ? fitted : anew));
    if (loss(rival) < loss(best)) best = std::move(rival);
  }
  return best;
}

}  // namespace flexplore::detail
