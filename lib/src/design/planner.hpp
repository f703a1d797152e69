#pragma once

#include <string>
#include <vector>

#include "design/task.hpp"

namespace flexplore::detail {

struct ChosenPlan {
  Schedule inputs;
  double error_growth;  ///< as in Design
};

/// The best plan that keeps the state bounds on models that the search has not seen, or with a
/// warning the best that keeps them on the task's own. Throws BadInput if none does.
ChosenPlan choose_plan(DesignTask& task, std::vector<std::string>& warnings);

}  // namespace flexplore::detail
