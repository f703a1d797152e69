#pragma once

#include <cstdint>
#include <functional>
#include <string>

#include "flexplore/control.hpp"
#include "mujoco/mechanism.hpp"
#include "mujoco/simulator.hpp"

namespace flexplore::swingup {

/// Chooses the input for each state of one attempt.
using Pilot = std::function<Vector(VectorIn x)>;

/// One try at the swing-up, without noise.
struct Attempt {
  double cost = 0;  ///< the mean for a step
  /// Within 0.2 rad of upright for the whole last second, and never at an end of the rail.
  bool solved = false;
  Matrix points{};  ///< one (x, u) in each column
};

/// A swing-up problem. The last joint is the one to bring upright.
struct Task {
  systems::Mechanism mechanism;
  int episode = 0;   ///< steps of exploration between two restarts
  int duration = 0;  ///< steps of an attempt
  Cost cost{};
  ControlOptions control{};
  std::function<Model(Engine)> true_model{};

  [[nodiscard]] double cost_at(VectorIn x, VectorIn u) const;
  /// The receding-horizon controller that every model is judged with.
  [[nodiscard]] Pilot pilot(const Model& model) const;
  [[nodiscard]] Attempt attempt(systems::Simulator& simulator, const Pilot& pilot) const;
};

/// The paper's task on dm-pendulum or dm-cartpole. The seed sets the controller's restarts.
/// Throws BadInput for another name.
Task make_task(const std::string& system, std::uint64_t seed);

}  // namespace flexplore::swingup
