#pragma once

#include <cstdint>
#include <vector>

#include "flexplore/model.hpp"

namespace flexplore::speed {

/// A tanh network from (x, u) to the rates.
Model network(int states, int inputs, std::vector<int> hidden, std::uint64_t seed = 0);

/// A cartpole's two accelerations, from a 5-16-2 network on its speeds, angle and force.
Model cartpole_network(std::uint64_t seed);

}  // namespace flexplore::speed
