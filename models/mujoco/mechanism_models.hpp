#pragma once

#include <cstdint>

#include "flexplore/model.hpp"
#include "mujoco/mechanism.hpp"

// Models of a Mechanism. The learned ones give the accelerations, and the positions follow.
namespace flexplore::systems {

/// a + B u, where a and B come from a network with one hidden layer on the observation.
/// Its inputs are divided by `stretch` and its outputs multiplied, so that with small weights it is
/// nearly linear, and carries what it has learned to angles that it has not seen.
Model make_affine_network(const Mechanism& mechanism, int width, double stretch, std::uint64_t seed,
                          Engine engine);

/// For one hinge: linear in (cos q, sin q, w, u, w cos q, w sin q). The last two follow the angle
/// as it moves during a long step.
Model make_linear_pendulum(const Mechanism& mechanism, Engine engine);

enum class Activation : std::uint8_t { tanh, sine };

/// outer activation(inner (observation, u, 1)) + offset, in the joints' acceleration units, for
/// weights that are learned elsewhere. The parameters are those three, each column after column.
Model make_shallow_network(const Mechanism& mechanism, int width, Activation activation,
                           Engine engine);

/// The equations of motion of the built-in bodies, without the end stops.
Model make_true_pendulum(Engine engine);
Model make_true_cartpole(Engine engine);

}  // namespace flexplore::systems
