#pragma once

#include <string>
#include <vector>

#include "flexplore/log.hpp"

namespace flexplore::detail {

/// For each state column, whether it never changes, freezes while the experiment goes on, or holds
/// nothing but noise. Adds a warning for each. Throws BadInput if no column ever changes.
std::vector<bool> find_dead_sensors(const Log& log, std::vector<std::string>& warnings);

}  // namespace flexplore::detail
