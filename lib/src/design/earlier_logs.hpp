#pragma once

#include <string>
#include <vector>

#include "design/task.hpp"

namespace flexplore::detail {

/// Takes into a surveyed task what the logs show: the parameters, the noise, and what is known.
/// Throws BadInput for a log that does not suit the model.
void study_logs(DesignTask& task, const Log& log, std::vector<std::string>& warnings);

}  // namespace flexplore::detail
