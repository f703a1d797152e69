#pragma once

#include <cstdint>

#include "flexplore/extend.hpp"

namespace flexplore::detail {

/// A sum of squares with a present point and a trial, whose work comes in pieces. Each call takes
/// what it spends from the budget, in units of its own, and pauses when nothing is left.
class Objective {
 public:
  enum class Verdict : std::uint8_t { paused, good, bad, converged };

  virtual ~Objective() = default;

  /// Forms the normal equations at the present point. False if it has paused.
  virtual bool linearize(double& budget) = 0;
  /// Solves them with this damping. Good if that gives a trial.
  virtual Verdict propose(double damping, double& budget) = 0;
  /// Good if the trial is better. It is then the present point.
  virtual Verdict evaluate(double& budget) = 0;
};

/// Levenberg and Marquardt's method, as a task that pauses and resumes: a step that fails raises
/// the damping and is tried again, and one that succeeds lowers it.
struct Solver {
  struct Schedule {
    double first, least, most;
    double fall, rise;  ///< the factors after a success and after a failure
    int tries;          ///< in one iteration
  };
  enum Phase : std::uint8_t { kLinearize, kPropose, kEvaluate };
  enum class Status : std::uint8_t { paused, improved, stuck, converged };

  explicit Solver(const Schedule& chosen) : schedule(chosen), damping(chosen.first) {}

  /// Works until an iteration ends, or the budget does.
  Status advance(Objective& objective, double& budget);
  /// A whole iteration.
  Status iterate(Objective& objective);
  void serialize(Archive& archive);

  Schedule schedule;
  double damping;
  int phase = kLinearize;
  int tries = 0;  ///< that have failed in this iteration
};

}  // namespace flexplore::detail
