#pragma once

#include <functional>

#include "fit/simulation.hpp"

namespace flexplore::detail {

/// Lowers the loss from theta on, and says whether it reached a minimum. Small models take
/// Levenberg-Marquardt steps. Large ones take several steps of L-BFGS for each iteration, whose
/// time and memory are linear in n.
bool minimize(Simulation& simulation, Vector& theta, int iterations,
              const std::function<void(double loss)>& progress);

}  // namespace flexplore::detail
