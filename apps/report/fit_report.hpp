#pragma once

#include <string>
#include <vector>

#include "flexplore/fit.hpp"
#include "report/report.hpp"
#include "report/roles.hpp"

namespace flexplore::report {

/// Each parameter with its standard error and its 95% interval.
Table estimate_table(const std::vector<ParameterEstimate>& estimates);
Table finding_table(const std::vector<Finding>& findings);

/// The warnings, the roles, the physical parameters with their intervals and correlations, the free
/// run against the held-out rows, and its residuals. The page's size does not grow with the log. It
/// shows these warnings and the result's own, each once.
Report fit_page(const FitResult& result, const Roles& roles,
                const std::vector<std::string>& warnings);

}  // namespace flexplore::report
