#pragma once

#include <cstdint>
#include <vector>

#include "flexplore/model.hpp"

namespace flexplore::speed {

/// A tanh network from (x, u) to the rates.
Model network(int states, int inputs, std::vector<int> hidden, std::uint64_t seed = 0);

}  // namespace flexplore::speed
