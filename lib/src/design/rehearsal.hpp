#pragma once

#include <string>
#include <vector>

#include "design/task.hpp"

namespace flexplore::detail {

/// What fit will say of the plan. It is asked, on simulated readings, because only it knows which
/// rows it holds out and what it calls identified. Adds its warnings.
std::vector<ParameterEstimate> rehearse_fit(DesignTask& task, const Log& plan,
                                            std::vector<std::string>& warnings);

}  // namespace flexplore::detail
