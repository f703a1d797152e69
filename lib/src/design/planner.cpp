#include "design/planner.hpp"

#include <algorithm>
#include <cmath>
#include <tuple>

#include "design/crew.hpp"
#include "design/playback.hpp"
#include "design/search.hpp"
#include "model/state.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"

namespace flexplore::detail {
namespace {

/// Shares of the way from a state bound to the start. The search keeps the first clear, and the
/// models that check it the second.
constexpr double kSearchMargin = 0.03, kCheckMargin = 0.01;
/// A search is made again with the model that broke the bounds, unless its plan keeps them at one
/// of this many of the strongest levels.
constexpr int kMostSearches = 3, kStrongLevels = 3;
/// In the best holds of a binary signal: about five periods of a plant that swings.
constexpr double kWindowHolds = 14;
constexpr int kShortestWindow = 24;
/// A model of up to this Rollout::work gets the most rounds, and a slower one fewer.
constexpr double kLightWork = 400;
constexpr int kMostRuns = 260;
constexpr int kFewestRuns = 12, kAutogradRuns = 6;
/// The runs are this times the square of the pairs of models, so the rounds grow along with them.
constexpr double kRunsForPairs = 7;
/// Below 1, more of the models lie near the edge of the range, where a plan fails first.
constexpr double kEdgePower = 0.7;
/// With up to this many rough parameters, every corner of their range is checked.
constexpr int kAllCorners = 6;
/// With up to this many, the worst corner is sought by turning one after another.
constexpr int kClimbedCorners = 40;
/// The search takes this many strides in a hold, and twice as many where a peak between two of them
/// could break a bound. Before the hold is known, a stride has at most the second.
constexpr double kStridesInHold = 6;
constexpr int kScoutingStride = 4;

/// The task's own parameters, and then pairs on opposite sides of them. Each parameter takes values
/// all over its range.
std::vector<Vector> spread_models(const DesignTask& task, int pairs, Generator& generator) {
  std::vector<Vector> models{task.prior.origin};
  if (task.reach.isZero(0)) return models;
  Matrix shares(task.reach.size(), pairs);
  for (auto row : shares.rowwise()) {
    for (int q = 0; q < pairs; ++q) {
      row[q] = std::pow((q + 1.0) / pairs, kEdgePower) * (generator.below(2) == 0 ? 1 : -1);
      std::swap(row[q], row[generator.below(q + 1)]);
    }
  }
  for (int q = 0; q < pairs; ++q) {
    models.push_back(task.moved(shares.col(q)));
    models.push_back(task.moved(-shares.col(q)));
  }
  return models;
}

/// A plan that keeps the state bounds on the task's own parameters, if `own` says so.
struct Candidate {
  Schedule plan;
  Excess own{}, rough{};
  int level = 0;      ///< among the weakened plans
  Vector offender{};  ///< the parameters on which the plan at full strength goes furthest
};

/// Plays a plan and its weaker levels on many models in the range, and keeps the strongest that
/// stays within the bounds on all.
class BoundsCheck {
 public:
  BoundsCheck(DesignTask& task, const Schedule& plan)
      : task_(task), crew_(task), levels_(weakened(task, plan)), worst_(levels_.size()) {}

  Candidate run(int samples, Generator& generator) {
    std::vector<int> rough;
    for (const int i : task_.learned) {
      if (task_.reach[i] > 0) rough.push_back(i);
    }
    const auto count = static_cast<int>(rough.size());
    const bool all = count <= kAllCorners && (1 << count) <= 2 * samples;
    Vector shares = Vector::Zero(task_.reach.size());
    std::vector<Excess> own;
    for (const Matrix& path : play(task_, task_.moved(shares), levels_))
      own.push_back(excess_of(task_, path));
    std::vector<Vector> drawn{shares};
    for (int corner = 0; corner < (all ? 1 << count : samples) && count > 0; ++corner) {
      for (int i = 0; i < count; ++i)
        shares[rough[i]] = (all ? (corner >> i) & 1 : generator.below(2)) == 0 ? 1 : -1;
      drawn.push_back(shares);
    }
    // A resonance is worst somewhere between the corners.
    for (int sample = 0; sample < samples && count > 0; ++sample) {
      for (const int i : rough) shares[i] = generator.below(2) == 0 ? 1 : -1;
      shares[rough[sample % count]] *= generator.uniform(0, 1);
      if (sample % 2 == 0) shares[rough[generator.below(count)]] *= generator.uniform(0, 1);
      drawn.push_back(shares);
    }
    try_on(drawn);
    for (int i = 0; i < count && !all && count <= std::min(kClimbedCorners, 2 * samples); ++i) {
      shares = furthest_;
      shares[rough[i]] = shares[rough[i]] > 0 ? -1 : 1;
      try_on({shares});
    }

    const auto inside = [](const Excess& excess) { return excess.size <= 0; };
    auto level = std::ranges::find_if(worst_, inside) - worst_.begin();
    if (level == std::ssize(worst_)) level = std::ranges::find_if(own, inside) - own.begin();
    if (level == std::ssize(worst_)) level = 0;
    return {levels_[level], own[level], worst_[level], static_cast<int>(level),
            task_.moved(furthest_)};
  }

 private:
  void try_on(const std::vector<Vector>& drawn) {
    std::vector<std::vector<Excess>> found(drawn.size());
    crew_.share(static_cast<int>(drawn.size()), [&](int i, int worker) {
      DesignTask& task = crew_.task_of(worker);
      for (const Matrix& path : play(task, task.moved(drawn[i]), levels_))
        found[i].push_back(excess_of(task, path, kCheckMargin));
    });
    for (std::size_t i = 0; i < drawn.size(); ++i) {
      if (furthest_.size() == 0 || found[i][0].size > worst_[0].size) furthest_ = drawn[i];
      for (std::size_t level = 0; level < worst_.size(); ++level) {
        if (found[i][level].size > worst_[level].size) worst_[level] = found[i][level];
      }
    }
  }

  DesignTask& task_;
  Crew crew_;
  std::vector<Schedule> levels_;
  std::vector<Excess> worst_;
  Vector furthest_;
};

std::string described(const DesignTask& task, const Excess& excess) {
  if (std::isinf(excess.size)) {
    const std::string& thrown = state_of(task.model).source->failure;
    return fmt::format("state {} runs away, or leaves the model's domain, at step {}{}",
                       excess.state, excess.step, thrown.empty() ? "" : " (" + thrown + ")");
  }
  return fmt::format("state {} reaches {:.4g} at step {}, and its bounds are {} and {}",
                     excess.state, excess.value, excess.step, task.low[excess.state],
                     task.high[excess.state]);
}

/// How many times each window may be played, over all models and rounds. It does not depend on a
/// clock, so a seed always gives the same plan.
int affordable_runs(DesignTask& task, Rollout& rollout) {
  double runs = kAutogradRuns;
  if (task.model.engine() == Engine::compiled) {
    Rollout::State state = rollout.begin(task.prior.origin);
    const int steps = std::max(task.longest_stride, 1);
    rollout.run(state, {task.calm.replicate(1, steps)}, steps);
    runs = std::clamp<double>(kMostRuns * kLightWork / rollout.work(), kFewestRuns, kMostRuns);
  }
  return std::max(static_cast<int>(task.request.effort * runs), kAutogradRuns);
}

}  // namespace

ChosenPlan choose_plan(DesignTask& task, std::vector<std::string>& warnings) {
  Generator generator(task.options.seed);
  Rollout scout(task, kScoutingStride, kSearchMargin);
  const int draws = std::clamp(affordable_runs(task, scout) / 30, 1, 3);
  const BinarySignal binary =
      best_binary(task, scout, spread_models(task, draws, generator), generator, draws);
  const int stride = std::min(static_cast<int>(binary.hold / kStridesInHold), task.longest_stride);
  Rollout rollout(task, task.has_state_bounds() ? (stride + 1) / 2 : stride, kSearchMargin);
  const int runs = affordable_runs(task, rollout);
  const int pairs = std::max(1, static_cast<int>(std::sqrt(runs / kRunsForPairs)));
  std::vector<Vector> models = spread_models(task, pairs, generator);

  const auto checked = [&](const Schedule& plan) -> Candidate {
    if (task.has_state_bounds())
      return BoundsCheck(task, plan).run(8 * std::min(pairs, 4), generator);
    return {plan, excess_of(task, play(task, task.prior.origin, {plan})[0])};
  };
  const SearchEffort effort{
      .hold = binary.hold,
      .window = std::max({static_cast<int>(kWindowHolds * binary.hold), kShortestWindow,
                          task.has_state_bounds() ? 2 * task.options.limits.state_horizon : 0}),
      .rounds = runs / (2 * pairs + 1)};
  std::vector<Candidate> candidates{checked(binary.plan)};
  for (int search = 0; search < kMostSearches; ++search) {
    const Candidate& last =
        candidates.emplace_back(checked(search_plan(task, rollout, models, effort, generator)));
    if (last.offender.size() == 0 || (last.rough.size <= 0 && last.level < kStrongLevels)) break;
    models.push_back(last.offender);
  }

  std::vector<Schedule> plans;
  for (const Candidate& candidate : candidates) plans.push_back(candidate.plan);
  const Verdict verdict = judge(rollout, spread_models(task, 2 * pairs, generator), plans);
  const auto rank = [&](std::size_t i) {
    return std::tuple(std::max(candidates[i].own.size, 0.0),
                      std::max(candidates[i].rough.size, 0.0),
                      verdict.cost[i] + kExcessCost * verdict.excess[i]);
  };
  std::size_t best = 0;
  for (std::size_t i = 1; i < candidates.size(); ++i) {
    if (rank(i) < rank(best)) best = i;
  }
  const Candidate& chosen = candidates[best];
  require(chosen.own.size <= 0,
          "no plan was found that keeps the model {}: in the best, {}. Check {} and the "
          "limits; an unstable plant needs feedback, as in {}",
          task.has_state_bounds() ? "within the state bounds" : "finite",
          described(task, chosen.own), option("start"),
          front_end() == FrontEnd::command ? "serve" : "an Explorer");
  if (chosen.rough.size > 0) {
    warnings.push_back(fmt::format(
        "the state bounds hold in the model, but may not if its parameters are {:g}% off: then {}. "
        "Widen the bounds, or lower {} if the model is better than that",
        100 * task.request.roughness, described(task, chosen.rough), option("roughness")));
  } else if (!task.has_state_bounds() && verdict.excess[best] > 0) {
    warnings.push_back(fmt::format(
        "if the model's parameters are {:g}% off, the plan can make it run away or leave its "
        "domain; give state bounds",
        100 * task.request.roughness));
  }
  return {chosen.plan, std::exp(verdict.growth[best] / 2)};
}

}  // namespace flexplore::detail
