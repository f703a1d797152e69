#pragma once

#include <string>
#include <vector>

#include "data/symptoms/readings.hpp"
#include "data/symptoms/speed_pairs.hpp"

namespace flexplore::detail {

/// The state that each column reads, and the number of states, for the flags of a remedy.
struct SensorLayout {
  const std::vector<int>& measured;
  int states;
};

/// Holds the changes of a position against the integral of its speed. Adds a warning if the speed
/// has the wrong sign or scale, or if they just disagree. A lag or an offset is left to the
/// findings.
void check_speed(const Log& log, const RowSpans& runs, const SpeedPair& pair, bool wraps,
                 const SensorLayout& layout, std::vector<std::string>& warnings);

}  // namespace flexplore::detail
