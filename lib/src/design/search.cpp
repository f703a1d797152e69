#include "design/search.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>
#include <utility>

#include "design/crew.hpp"
#include "design/playback.hpp"
#include "plan/search.hpp"

namespace flexplore::detail {
namespace {

/// Each step is planned in this many windows before it is kept.
constexpr int kOverlap = 3;
/// The task's own model counts this much by itself, and the rest as one among the others.
constexpr double kOwnShare = 0.35;
constexpr int kMostCombined = 4;

int best_lane(const PlanLanes& costs) {
  int lane = 0;
  for (int c = 1; c < kPlanLanes; ++c) {
    if (costs[c] < costs[lane]) lane = c;
  }
  return lane;
}

/// Changes the inputs that a window asks for. Limits come later. A design has many rounds for each
/// window and no safety filter, so it also varies what a policy need not: sizes, and single inputs.
class Variation {
 public:
  Variation(const DesignTask& task, double hold, Generator& generator)
      : task_(task), hold_(hold), generator_(generator), centre_(task.m), u_(task.m) {
    task.limits.middle(centre_);
  }

  void vary(MatrixOut plan, int length) {
    before_ = plan;
    // What comes first is about to be kept, so it is tried more often.
    const int at = generator_.below(chance(0.3) ? (length + kOverlap - 1) / kOverlap : length);
    const int until = chance(0.3) ? length : std::min(length, at + span(0.1, 3));
    switch (generator_.below(8)) {
      case 0:
        draw(chance(0.3));
        plan.middleCols(at, std::min(length - at, span(0.05, 2))).colwise() = u_;
        break;
      case 1:
      case 2:
        shift(plan, at, length);
        break;
      case 3:
        shift(plan, at, until);
        break;
      case 4:
        fill(plan, at, length);
        break;
      case 5:
        fill(plan, chance(0.5) ? 0 : at, until);
        break;
      case 6:
        scale(plan, at, until, centre_, -1);
        break;
      default:
        scale(plan, chance(0.3) ? 0 : at, until, task_.calm,
              chance(0.5) ? generator_.uniform(0.7, 1.4) : log_uniform(generator_, 0.05, 4));
    }
    // Often only one input changes.
    if (task_.m > 1 && chance(0.5)) {
      const int j = generator_.below(task_.m);
      before_.row(j) = plan.row(j);
      plan = before_;
    }
  }

  /// With random steps, or with a square wave whose period may drift. A swing whose own period
  /// changes with its size locks on to such a wave, wherever exactly that period is.
  void fill(MatrixOut plan, int first, int last) {
    const bool regular = chance(0.8);
    const double widest = chance(0.5) ? 4 : 2;
    double half = std::max(1.0, hold_ * log_uniform(generator_, 1 / widest, widest));
    const double drift = chance(0.3) ? 1 : log_uniform(generator_, 0.88, 1 / 0.88);
    const double strength =
        task_.has_state_bounds() && chance(0.5) ? log_uniform(generator_, 0.03, 1) : 1;
    draw(false);
    double next = first + half * generator_.uniform(0, 1);
    for (int t = first; t < last; ++t) {
      if (t >= next) {
        half = std::max(1.0, half * drift);
        next += regular ? half : span(0.2, 3);
        u_ = 2 * centre_ - u_;
        if (!regular && task_.m > 1) draw(false);
      }
      plan.col(t) = task_.calm + strength * (u_ - task_.calm);
    }
  }

 private:
  bool chance(double share) { return generator_.uniform(0, 1) < share; }
  /// Some steps, between these shares of the hold.
  int span(double shortest, double longest) {
    return static_cast<int>(std::ceil(hold_ * log_uniform(generator_, shortest, longest)));
  }

  void draw(bool anywhere) {
    if (!anywhere) return task_.limits.draw_extreme(generator_, u_);
    for (double& value : u_) value = generator_.uniform(-1, 1);
    task_.limits.from_cube(u_);
  }

  /// Makes a part come sooner or later.
  void shift(MatrixOut plan, int first, int last) {
    const int by = span(0.03, 0.7) * (chance(0.5) ? 1 : -1);
    for (int t = first; t < last; ++t)
      plan.col(t) = before_.col(std::clamp<int>(t + by, first, static_cast<int>(plan.cols()) - 1));
  }

  void scale(MatrixOut plan, int first, int last, const Vector& about, double factor) const {
    for (int t = first; t < last; ++t) {
      plan.col(t) = about + factor * (plan.col(t) - about);
      task_.limits.confine(plan.col(t));
    }
  }

  const DesignTask& task_;
  double hold_;
  Generator& generator_;
  Vector centre_, u_;
  Schedule before_;
};

/// The search of one window after another.
class WindowSearch {
 public:
  WindowSearch(DesignTask& task, Rollout& rollout, const std::vector<Vector>& models,
               const SearchEffort& effort, Generator& generator)
      : task_(task),
        rollout_(rollout),
        rounds_(effort.rounds),
        window_(std::min(effort.window, task.steps + task.coast)),
        kept_((window_ + kOverlap - 1) / kOverlap),
        variation_(task, effort.hold, generator),
        before_(task.limits.rest()),
        search_(task.limits, kPlanLanes, window_, true),
        allowed_(kPlanLanes),
        crew_(task),
        trials_(models.size()),
        trial_costs_(models.size()) {
    for (int worker = 0; worker < crew_.size(); ++worker)
      rollouts_.push_back(rollout.for_task(crew_.task_of(worker)));
    search_.kept.colwise() = task.calm;
    for (const Vector& theta : models) states_.push_back(rollout.begin(theta));
  }

  Schedule run() {
    Schedule plan(task_.m, task_.steps);
    for (int first = 0; first < task_.steps; first += kept_) {
      improve(first, std::min(window_, task_.steps + task_.coast - first));
      const int count = std::min(kept_, task_.steps - first);
      allow(search_.kept, first, count, allowed_[0]);
      plan.middleCols(first, count) = allowed_[0].leftCols(count);
      before_ = plan.col(first + count - 1);
      for (Rollout::State& state : states_) rollout_.run(state, {allowed_[0]}, count);
      search_.advance(Schedule(search_.kept), task_.calm.replicate(1, kept_));
      if (task_.request.progress) task_.request.progress(first + count);
    }
    return plan;
  }

 private:
  void improve(int first, int length) {
    const int planned = first == 0 ? 0 : window_ - kept_;
    search_.candidate(0) = search_.kept;
    for (int round = 0, taken = 1; round < rounds_; ++round) {
      for (int c = taken; c < kPlanLanes; ++c) {
        search_.candidate(c) = search_.kept;
        if (round == 0 && planned < length) {
          variation_.fill(search_.candidate(c), planned, length);
        } else {
          variation_.vary(search_.candidate(c), length);
        }
      }
      for (int c = 0; c < kPlanLanes; ++c) allow(search_.candidate(c), first, length, allowed_[c]);
      taken = select(costs(length), round == 0 ? 0 : kMostCombined);
    }
  }

  void allow(MatrixIn wanted, int first, int length, Schedule& inputs) {
    inputs = wanted;
    task_.obey(first, before_, inputs.col(0));
    for (int t = 1; t < length; ++t) task_.obey(first + t, inputs.col(t - 1), inputs.col(t));
  }

  /// The variances are averaged, not their logarithms, so that the models that fare worst count
  /// most.
  PlanLanes costs(int length) {
    crew_.share(static_cast<int>(states_.size()), [&](int i, int worker) {
      trials_[i] = states_[i];
      trials_[i].excess.setZero();
      rollouts_[worker].run(trials_[i], allowed_, length);
      trial_costs_[i] = rollouts_[worker].cost(trials_[i]);
    });
    const PlanLanes& own = trial_costs_[0];
    PlanLanes variances = PlanLanes::Zero(), excess = variances;
    for (std::size_t i = 0; i < states_.size(); ++i) {
      variances += (trial_costs_[i] - own).min(300.0).exp();
      excess += trials_[i].excess;
    }
    return own + (1 - kOwnShare) * variances.log() +
           kExcessCost / static_cast<double>(states_.size()) * excess;
  }

  /// Puts the best variant first. Others that gained too follow it, each as a change of the best.
  /// Returns the lanes that are taken.
  int select(const PlanLanes& costs, int most_combined) {
    std::array<int, kPlanLanes> order{};
    std::iota(order.begin(), order.end(), 0);
    std::ranges::sort(order, {}, [&](int c) { return std::pair(costs[c], c); });
    std::vector<Schedule> next{search_.candidate(order[0])};
    for (int i = 1; i <= most_combined && costs[order[i]] < costs[0]; ++i) {
      const Schedule other = search_.candidate(order[i]);
      next.push_back((other.array() != search_.kept.array()).select(other, next[0]));
    }
    search_.kept = next[0];
    for (int c = 0; c < std::ssize(next); ++c) search_.candidate(c) = next[c];
    return static_cast<int>(next.size());
  }

  DesignTask& task_;
  Rollout& rollout_;
  int rounds_, window_, kept_;
  Variation variation_;
  Vector before_;  ///< the last input that was kept
  PlanSearch search_;
  std::vector<Schedule> allowed_;
  Crew crew_;
  std::vector<Rollout> rollouts_;  ///< of each worker
  std::vector<Rollout::State> states_, trials_;
  std::vector<PlanLanes> trial_costs_;
};

}  // namespace

Verdict judge(Rollout& rollout, const std::vector<Vector>& models,
              const std::vector<Schedule>& plans) {
  Verdict verdict;
  PlanLanes first = PlanLanes::Zero();
  const auto count = static_cast<double>(models.size());
  for (const Vector& theta : models) {
    Rollout::State state = rollout.begin(theta);
    rollout.run(state, plans, static_cast<int>(plans[0].cols()));
    const PlanLanes cost = rollout.cost(state);
    if (&theta == models.data()) first = cost;
    verdict.cost += cost / count;
    verdict.growth = verdict.growth.max(cost - first);
    verdict.excess += state.excess / count;
  }
  return verdict;
}

BinarySignal best_binary(DesignTask& task, Rollout& rollout, const std::vector<Vector>& models,
                         Generator& generator, int draws) {
  const PlanLanes holds =
      (PlanLanes::LinSpaced(0, 1) * std::log(task.steps / 6.0)).exp().round().eval();
  PlanLanes sums = PlanLanes::Zero();
  BinarySignal best{};
  double least = HUGE_VAL;
  for (int draw = 0; draw < draws; ++draw) {
    std::vector<Schedule> plans;
    for (const double hold : holds) plans.push_back(random_steps(task, generator, hold, hold));
    const Verdict verdict = judge(rollout, models, plans);
    // A signal that goes too far would have to be that much weaker.
    const PlanLanes costs = verdict.cost + 2 * (1 + 4 * verdict.excess / task.steps).log();
    sums += costs;
    const int lane = best_lane(costs);
    if (draw == 0 || costs[lane] < least) least = costs[lane], best.plan = plans[lane];
  }
  PlanLanes smooth;
  for (int c = 0; c < kPlanLanes; ++c)
    smooth[c] = sums[std::max(c - 1, 0)] + 2 * sums[c] + sums[std::min(c + 1, kPlanLanes - 1)];
  best.hold = holds[best_lane(smooth)];
  return best;
}

Schedule search_plan(DesignTask& task, Rollout& rollout, const std::vector<Vector>& models,
                     const SearchEffort& effort, Generator& generator) {
  return WindowSearch(task, rollout, models, effort, generator).run();
}

}  // namespace flexplore::detail
