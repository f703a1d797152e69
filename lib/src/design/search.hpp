#pragma once

#include <vector>

#include "design/rollout.hpp"

namespace flexplore::detail {

/// What several plans are worth on some models.
struct Verdict {
  PlanLanes cost = PlanLanes::Zero();    ///< the mean over the models
  PlanLanes growth = PlanLanes::Zero();  ///< the largest cost, less that on the first model
  PlanLanes excess = PlanLanes::Zero();  ///< the mean over the models
};

/// Of up to kPlanLanes whole plans.
Verdict judge(Rollout& rollout, const std::vector<Vector>& models,
              const std::vector<Schedule>& plans);

struct BinarySignal {
  double hold;  ///< the best on average
  Schedule plan;
};

/// Tries random extremes at every hold, this many times over.
BinarySignal best_binary(DesignTask& task, Rollout& rollout, const std::vector<Vector>& models,
                         Generator& generator, int draws);

struct SearchEffort {
  double hold;  ///< the plant's time scale, in steps
  int window;   ///< the steps that are planned at once
  int rounds;   ///< of variation and selection, for each window
};

/// Plans a window, keeps its first part, and moves on, so the time is linear in the steps. Each
/// window is varied at random, and the variant stays that leaves the least cost over the models.
/// What they have learned so far counts, so a model that the plan has served badly gets its turn.
Schedule search_plan(DesignTask& task, Rollout& rollout, const std::vector<Vector>& models,
                     const SearchEffort& effort, Generator& generator);

/// What an excess of 1 costs, against a logarithm of a variance.
constexpr double kExcessCost = 10;

}  // namespace flexplore::detail
