#pragma once

// Plays whole plans through the model, with its own integrator and the delay.

#include <vector>

#include "design/task.hpp"

namespace flexplore::detail {

/// For each plan, side by side: a row (x, u) for each of its steps and of the coast, with the input
/// that the sensors see there. A state that has run away is NaN. With `kicks`, the task's
/// disturbance acts.
std::vector<Matrix> play(DesignTask& task, VectorIn theta, const std::vector<Schedule>& plans,
                         Generator* kicks = nullptr);

/// The point of a path that is furthest beyond the state bounds, or else nearest to them.
struct Excess {
  double size = -HUGE_VAL;  ///< in spreads: negative inside, and infinite if the path runs away
  int state = 0, step = 0;
  double value = 0;
};

/// The bounds are moved towards the start by this share of the way.
Excess excess_of(const DesignTask& task, MatrixIn path, double margin = 0);
Vector with_margin(const Vector& bounds, const Vector& start, double margin);

/// The plan, and then ever weaker ones on the way to the calm input.
std::vector<Schedule> weakened(DesignTask& task, const Schedule& plan);

/// Random extremes, each held for between `shortest` and `longest` steps.
Schedule random_steps(DesignTask& task, Generator& generator, double shortest, double longest);

/// Fills in the task's sizes, its calm input, and the noise if that is not given. Throws BadInput
/// if the model cannot leave the start.
void survey_plant(DesignTask& task);

}  // namespace flexplore::detail
