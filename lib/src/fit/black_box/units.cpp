#include "fit/black_box/units.hpp"

#include <algorithm>
#include <cmath>

#include "estimate/evidence.hpp"
#include "estimate/linear_start.hpp"
#include "fit/black_box/linear_fit.hpp"
#include "support/workers.hpp"

namespace flexplore::detail::black_box {
namespace {

using enum StateSpace::Part;

/// A short log is fitted quickly, and its fit depends most on the first weights. So it gets more
/// draws, as long as all take no more than so many products in an iteration.
constexpr int kFirstDraws = 2, kMostDraws = 8;
constexpr double kDrawnProducts = 1e8;
/// First the units only get their weights to the rates. Then all is free, and after some
/// iterations the prior follows the evidence: before that, it would flatten them unused.
constexpr int kOpeningIterations = 3, kUnweighedIterations = 4, kDrawIterations = 30;
/// The drawn weights are multiplied by factors from 1 to this.
constexpr double kSharpest = 2;
/// Until the evidence has spoken: the deviations of the units' own weights and of those to the
/// rates, and the least of the others. What the linear fit had no use for may matter now.
constexpr double kHiddenDeviation = 1, kOutDeviation = 0.1, kLeastReopened = 0.3;
/// In every other draw the units all but ignore the inputs at first, as in most machines.
constexpr double kInputShare = 0.01;

Predictor drawn(const Record& record, Predictor start, const Vector& given, int draw) {
  const StateSpace& network = record.network;
  Vector deviations(network.offset(kOffset) + start.gain.size());
  deviations << start.deviations.head(start.learned).cwiseMax(kLeastReopened),
      Vector::Constant(network.offset(kOut) - start.learned, kHiddenDeviation),
      Vector::Constant(network.size_of(kOut), kOutDeviation),
      start.deviations.tail(start.gain.size()).cwiseMax(kLeastReopened);
  start.deviations = deviations;
  start.learned = network.offset(kOffset);
  if (draw == 0 && !network.part(given, kOut).isZero(0)) {
    start.theta = given;
    start.gain = linear_predictor(record, given).gain;
    start.states.resize(0, 0);
    return start;
  }
  draw_units(network, draw, start.theta);
  for (int i = 0; i < network.units(); ++i)
    network.part(start.theta, kHidden).row(i) *= std::pow(kSharpest, (i + 0.5) / network.units());
  for (Vector* values : {&start.theta, &start.deviations})
    network.part(*values, kHidden).rightCols(network.inputs()) *= draw % 2 == 0 ? kInputShare : 1;
  return start;
}

}  // namespace

std::vector<Predictor> fit_units(const Record& record, const Predictor& linear, const Vector& given,
                                 bool is_lacking, const Effort& effort) {
  const Windows windows = cut(record.windows, kLongestPiece);
  const Effort opening{.iterations = std::min(effort.iterations, kOpeningIterations),
                       .first_reweighing = kNever,
                       .holds_units = true};
  Effort trial = effort;
  trial.iterations = std::min(effort.iterations, kDrawIterations);
  trial.first_reweighing = std::min(kUnweighedIterations, trial.iterations / 4);
  std::vector<Predictor> draws;
  const auto draw_up_to = [&](int count) {
    const auto first = static_cast<int>(draws.size());
    draws.resize(count);
    in_parallel(count - first, record.workers(), [&](int i, int worker) {
      const Predictor opened =
          train(record, windows, drawn(record, linear, given, first + i), opening);
      draws[first + i] = stable_unless_shown(
          record, windows, train(record, windows, opened, trial.on(worker)), trial.on(worker));
    });
  };
  draw_up_to(kFirstDraws);
  // The evidence would ask too much of a fit that has not ended, so this is Akaike's criterion.
  const auto is_promising = [&](const Predictor& each) {
    return (linear.cost - each.cost) / each.memory >
           2 * (each.freedom - linear.freedom) + kEvidence / 2;
  };
  if (!is_lacking && std::ranges::none_of(draws, is_promising)) return {};
  const double products = static_cast<double>(count_steps(windows)) *
                          products_in_step(record.network, draws[0].learned, record.sensors());
  draw_up_to(
      static_cast<int>(std::clamp<double>(kDrawnProducts / products, kFirstDraws, kMostDraws)));
  put_likeliest_first(draws);
  std::vector<Predictor> best{draws[0]};
  improve_all(record, windows, best, effort);
  draws[0] = best[0];
  std::erase_if(draws, [](const Predictor& each) { return std::isinf(each.cost); });
  return draws;
}

}  // namespace flexplore::detail::black_box
