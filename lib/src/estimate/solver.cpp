#include "estimate/solver.hpp"

#include <algorithm>
#include <cmath>

#include "support/require.hpp"

namespace flexplore::detail {

Solver::Status Solver::advance(Objective& objective, double& budget) {
  using enum Objective::Verdict;
  while (budget > 0) {
    if (phase == kLinearize) {
      tries = 0;
      if (!objective.linearize(budget)) break;
      phase = kPropose;
      continue;
    }
    const Objective::Verdict verdict =
        phase == kPropose ? objective.propose(damping, budget) : objective.evaluate(budget);
    if (verdict == paused) break;
    if (verdict == good && phase == kPropose) {
      phase = kEvaluate;
      continue;
    }
    phase = kLinearize;
    if (verdict == converged) return Status::converged;
    if (verdict == good) {
      damping = std::max(damping / schedule.fall, schedule.least);
      return Status::improved;
    }
    damping = std::min(damping * schedule.rise, schedule.most);
    if (++tries >= schedule.tries || damping == schedule.most) return Status::stuck;
    phase = kPropose;
  }
  return Status::paused;
}

Solver::Status Solver::iterate(Objective& objective) {
  double budget = HUGE_VAL;
  return advance(objective, budget);
}

void Solver::serialize(Archive& archive) {
  archive.number(damping);
  require_between("the checkpoint's damping", damping, schedule.least, schedule.most);
  archive.integer(phase, kLinearize, kEvaluate);
  archive.integer(tries, 0, schedule.tries);
}

}  // namespace flexplore::detail
