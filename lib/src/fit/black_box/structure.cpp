#include "fit/black_box/structure.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "estimate/evidence.hpp"
#include "estimate/linear_start.hpp"
#include "fit/black_box/linear_fit.hpp"
#include "fit/fitter.hpp"
#include "support/option_table.hpp"
#include "support/require.hpp"
#include "support/workers.hpp"

namespace flexplore {
namespace detail::black_box {
namespace {

constexpr int kDelayRows = 3000, kOrderRows = 10000, kStructurePiece = 1000;
constexpr int kDelayIterations = 6, kOrderIterations = 30;
constexpr double kFinestDelay = 1.0 / 32;
/// The search ends when so many orders in a row have lost, as a pair of complex poles takes two.
constexpr int kLosingOrders = 3, kMostHiddenStates = 24;

Windows some_of(const Windows& rows, int steps) {
  return count_steps(rows) <= steps ? rows : joined(thin(cut(rows, kStructurePiece), steps));
}

decltype(Effort::progress) progress_of(const FitOptions& options) {
  return [&options](int horizon, double loss, const Vector& /*theta*/) {
    if (options.progress) options.progress(horizon, loss);
  };
}

std::vector<int> measured_of(const Log& log, const FitOptions& options) {
  std::vector<int> measured(log.columns.states.size());
  std::iota(measured.begin(), measured.end(), 0);
  return options.measured.empty() ? measured : options.measured;
}

}  // namespace

Record record_of(const Log& log, const Windows& rows, const FitOptions& options,
                 const StateSpace& network, double delay, double period) {
  Record record(log, rows, network, measured_of(log, options),
                DelayLine::fixed(delay).logged(options.input_hold, false), period);
  for (int j = 0; j < record.sensors(); ++j) {
    record.wraps[j] = std::ranges::count(options.angles, record.measured[j]) > 0;
    if (!options.noise.empty()) record.least_noise[j] = options.noise[j];
  }
  return record;
}

/// Ever longer delays are tried, and then ever nearer ones beside the best.
double find_delay(const Log& log, const Windows& rows, const FitOptions& options, int states,
                  double period) {
  const Windows some = some_of(rows, kDelayRows);
  const StateSpace linear(states, static_cast<int>(log.columns.inputs.size()), 0);
  const Effort effort{kDelayIterations, kNever, false, HUGE_VAL, progress_of(options)};
  std::pair best(HUGE_VAL, 0.0);
  const auto try_all = [&](const std::vector<double>& delays) {
    std::vector<double> costs(delays.size());
    in_parallel(static_cast<int>(delays.size()), worker_count(), [&](int i, int worker) {
      const Record record = record_of(log, some, options, linear, delays[i], period);
      // A delay must show, and so must its fraction, which a hidden state can all but imitate.
      const int doubts = (delays[i] > 0 ? 1 : 0) + (delays[i] > std::floor(delays[i]) ? 1 : 0);
      costs[i] = fit_linear(record, 2, effort.on(worker)).cost + doubts * kEvidence;
    });
    for (std::size_t i = 0; i < delays.size(); ++i) best = std::min(best, {costs[i], delays[i]});
  };
  std::vector<double> delays;
  const int longest =
      std::min(kLongestLoggedDelay, std::ranges::max(some, {}, &Window::steps).steps / 2);
  for (int delay = 0; delay <= longest; delay += 1 + delay / 4) delays.push_back(delay);
  try_all(delays);
  for (double step = std::exp2(std::floor(std::log2(0.5 + best.second / 4))); step >= kFinestDelay;
       step /= 2)
    try_all({std::max(best.second - step, 0.0), std::min<double>(best.second + step, longest)});
  return best.second;
}

}  // namespace detail::black_box

/// In innovations form, each state has one free number for each input, two for each sensor, and
/// its first value.
Order choose_order(const Log& log, const FitOptions& options) {
  using namespace detail;
  using namespace detail::black_box;
  check_options(options);
  const std::vector<int> measured = measured_of(log, options);
  const auto p = static_cast<int>(log.columns.states.size()),
             m = static_cast<int>(log.columns.inputs.size());
  require(p > 0, "the log has no outputs");
  require_size("measured", std::ssize(measured), p);
  if (!options.noise.empty()) require_size("noise", std::ssize(options.noise), p);
  require_distinct(measured);
  require_between("measured", std::ranges::min(measured), 0, p + kMostHiddenStates);
  require_between("measured", std::ranges::max(measured), 0, p + kMostHiddenStates);
  const int least = std::ranges::max(measured) + 1;
  const Windows all = stretches(log);
  const double period = usual_period(log, all);
  double delay = options.delay ? options.delay->steps : 0;
  if (options.delay && options.delay->estimated && m > 0)
    delay = find_delay(log, all, options, least + 1, period);
  const Windows rows = with_known_inputs(some_of(all, kOrderRows), delay);
  require(!rows.empty(), "the delay of {:.4g} rows is longer than every unbroken part of the log",
          delay);

  Order order;
  double best = HUGE_VAL;
  for (int d = least;
       d <= std::max(order.states, least - 1) + kLosingOrders && d <= least + kMostHiddenStates;
       ++d) {
    const Predictor fitted = fit_linear(
        record_of(log, rows, options, StateSpace(d, m, 0), delay, period), kLinearStartVariants,
        {kOrderIterations, kNever, false, HUGE_VAL, progress_of(options)});
    if (std::isinf(fitted.cost)) continue;
    const double misfit = fitted.cost;
    const double penalty = d * (m + 2 * p + 1) * std::log(fitted.readings / p);
    order.tried.push_back({d, misfit, penalty});
    if (misfit + penalty >= best) continue;
    best = misfit + penalty;
    order.states = d;
  }
  require(order.states > 0, "the log is too short to choose an order, or nothing in it moves");
  return order;
}

}  // namespace flexplore
