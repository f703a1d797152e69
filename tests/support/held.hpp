#pragma once

// Machines that a user's controller keeps from falling, on noisy readings of their positions.

#include "support/machines.hpp"

namespace test {

struct Held {
  Machine machine;
  double noise;  ///< of each reading
  double gust;   ///< the deviation of an unknown force that joins each input
  double gamma;
  double trim;              ///< each input at rest
  flexplore::Matrix gains;  ///< of the controller, on the positions and on their smoothed speeds

  /// RK4, the positions as sensors, and the default learner.
  [[nodiscard]] flexplore::Options options(std::uint64_t seed) const;
};

/// The quadrotor and the cartpole under controllers that leave a damping ratio of about 0.3, and
/// then under well damped ones.
const std::vector<Held>& held_machines();

/// One of them in motion.
struct Flight {
  const Held& held;
  flexplore::Generator generator{7};
  double delay = 0;
  Rig rig{held.machine, delay};
  Vector believed = rig.x;  ///< the controller's own idea of the state
  Vector furthest = rig.x;  ///< the largest size of each state
  double most_added = 0;

  /// Passes the explorer the readings and the controller's input, and applies its answer.
  Flight& explore(flexplore::Explorer& explorer, int steps);
  /// Whether every position has stayed within 2 m, and the tilt, which is last, within 0.7 rad.
  [[nodiscard]] bool is_up() const;
};

}  // namespace test
