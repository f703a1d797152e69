#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include "systems/system.hpp"

namespace flexplore::systems {

/// A plant simulated by MuJoCo: "dm-pendulum", "dm-cartpole", or an MJCF file whose joints are
/// hinges and slides. Throws BadInput for a file that cannot serve as a plant.
std::unique_ptr<System> make_mujoco_system(const std::string& name_or_file, std::uint64_t seed);

}  // namespace flexplore::systems
