#pragma once

#include <vector>

#include "flexplore/log.hpp"
#include "flexplore/model.hpp"

namespace flexplore::detail {

/// position' = gain speed, whatever the parameters. Each is a column of the log, or -1 if hidden.
struct SpeedPair {
  int position, speed;
  double gain;
};

/// The rates of the model that are a fixed multiple of another state, over the range of the log.
/// State column j reads the state measured[j].
std::vector<SpeedPair> find_speed_pairs(const Model& model, const Log& log,
                                        const std::vector<int>& measured);

}  // namespace flexplore::detail
