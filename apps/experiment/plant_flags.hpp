#pragma once

#include "cli/command.hpp"

namespace flexplore::experiment {

inline cli::Flag plant_delay_flag(double& steps) {
  return {"--plant-delay", &steps,
          "A continuous plant obeys this many steps late. Only --delay tells the explorer"};
}

}  // namespace flexplore::experiment
