// How the fitter fits the built-in network: the linear part first, and then all of it.

#include <algorithm>

#include "estimation/linear_start.hpp"
#include "fit/fitter.hpp"
#include "model/state_space.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

constexpr int kLinearIterations = 15, kNetworkIterations = 30;
/// How far the weights are expected to be from their start. Once the linear part has been fitted it
/// hardly moves: while it is stable, the bounded units cannot make a simulation run away.
constexpr double kFreeDeviation = 10, kLinearDeviation = 0.1, kUnitDeviation = 1.5,
                 kUnitOutDeviation = 0.2;
/// The units are drawn several times, as long as that takes no more than these rows in all.
constexpr std::int64_t kMostDraws = 8, kDrawnRows = 16000;
/// Short windows would let spare states drift, and so go unstable. They are tried only if a linear
/// model cannot follow long ones, and does follow short ones.
constexpr int kFirstHorizon = 2048;
constexpr int kTiedHeads = 8;
constexpr double kRemembered = 0.3;
constexpr double kUselessMisfit = 0.5, kUnstableMisfit = 0.2, kUnstableGrowth = 10;

}  // namespace

Fitter::Stage Fitter::network_stage(const Vector& theta, int learned, int iterations) const {
  const StateSpace network = StateSpace::of(model_).value();
  Vector deviations =
      Vector::Constant(theta.size(), learned == learned_ ? kLinearDeviation : kFreeDeviation);
  network.part(deviations, StateSpace::kBias).setConstant(kFreeDeviation);
  network.part(deviations, StateSpace::kHidden).setConstant(kUnitDeviation);
  network.part(deviations, StateSpace::kHiddenBias).setConstant(kUnitDeviation);
  network.part(deviations, StateSpace::kOut).setConstant(kUnitOutDeviation);
  Vector origin = theta;
  network.part(origin, StateSpace::kOut).setZero();
  return {.horizon = kFirstHorizon,
          .learned = learned,
          .deviations = deviations.head(learned),
          .origin = origin.head(learned),
          .iterations = std::min(iterations, iterations_)};
}

Solution Fitter::with_network(Solution solution, const Vector& theta) const {
  const StateSpace network = StateSpace::of(model_).value();
  const auto scale = [&](StateSpace::Part part) -> Vector {
    return theta.segment(network.offset(part), model_.states());
  };
  solution.theta = theta;
  solution.trajectory = std::make_shared<Trajectory>(
      Trajectory{scale(StateSpace::kOffset), scale(StateSpace::kSpread)});
  return solution;
}

Solution Fitter::fit_linear_part(const Solution& from) const {
  const Dynamics paired = dynamics(from);
  Samples samples(static_cast<int>(count_steps(blocks_) + std::ssize(blocks_)), paired.columns(),
                  task_->sensors.size());
  for (const Window& block : blocks_) {
    push_rows(task_->log, block.first, block.first + block.steps, block.since, paired.pairing(),
              Vector::Zero(model_.states()), samples);
  }
  const int linear = StateSpace::of(model_).value().offset(StateSpace::kHidden);
  const auto best_for = [&](int horizon) {
    std::optional<Staged> best;
    for (int variant = 0; variant < kLinearStartVariants; ++variant) {
      const auto theta = linear_start(paired, samples, task_->sensors.measured(), 0, variant);
      if (!theta) continue;
      Stage stage = network_stage(*theta, linear, kLinearIterations);
      stage.horizon = horizon;
      Staged tried = run(stage, with_network(from, *theta), *theta);
      if (!best || tried.loss < best->loss) best = std::move(tried);
    }
    require(best.has_value(), "the log is too short to start a network with {} states",
            model_.states());
    return best.value();
  };
  const int horizon = std::min(kFirstHorizon, longest_horizon());
  const Staged stable = best_for(horizon);
  if (stable.misfit < kUselessMisfit || horizon <= shortest_horizon_) return stable.solution;
  const Staged brief = best_for(std::min(2 * shortest_horizon_, horizon));
  return brief.misfit < kUnstableMisfit &&
                 brief.next_amplification > kUnstableGrowth * brief.amplification
             ? brief.solution
             : stable.solution;
}

Solution Fitter::fit_network(const Solution& from) const {
  const bool blank = StateSpace::of(model_).value().is_blank(from.theta);
  require(!blank || iterations_ > 0,
          "the built-in network has learned nothing yet, so there is nothing to score");
  Solution result = blank               ? fit_linear_part(from)
                    : from.horizon == 0 ? with_network(from, from.theta)
                                        : from;
  Stage stage = network_stage(result.theta, learned_, kNetworkIterations);
  if (result.horizon > 0) stage.horizon = result.horizon;
  // Where a long window remembers its start, the units would learn to steer by a false one.
  Stage probe = stage;
  probe.iterations = 0;
  stage.ties_starts = stage.horizon > kTiedHeads * shortest_horizon_ &&
                      run(probe, result, result.theta).amplification > kRemembered;
  Staged best = grow(stage, result);
  // A short log is fitted quickly, and its fit depends most on the first weights.
  const auto draws = blank ? std::min(kMostDraws, kDrawnRows / count_steps(blocks_)) : 0;
  for (int draw = 1; draw < draws; ++draw) {
    draw_units(model_, draw, result.theta);
    Stage again = network_stage(result.theta, learned_, stage.iterations);
    again.horizon = stage.horizon;
    again.ties_starts = stage.ties_starts;
    again.least_horizon = best.solution.horizon;
    Staged tried = grow(again, result);
    if (tried.solution.horizon == best.solution.horizon && tried.loss < best.loss) {
      best = std::move(tried);
      stage = again;
    }
  }
  result = best.solution;
  stage.horizon = result.horizon;
  stage.is_last = true;
  stage.iterations = iterations_;
  return run(stage, result, result.theta).solution;
}

}  // namespace flexplore::detail
