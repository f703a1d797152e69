#pragma once

#include <nlohmann/json.hpp>
#include <vector>

#include "flexplore/estimate.hpp"
#include "report/roles.hpp"

namespace flexplore::report {

inline nlohmann::ordered_json to_json(const Roles& roles) {
  return {{"physical", roles.physical}, {"weights", roles.weights}};
}

/// An infinite standard error becomes null.
inline nlohmann::ordered_json to_json(const std::vector<ParameterEstimate>& estimates,
                                      const Roles& roles) {
  auto list = nlohmann::ordered_json::array();
  for (const ParameterEstimate& estimate : estimates) {
    list.push_back({{"name", estimate.name},
                    {"value", estimate.value},
                    {"standard_error", estimate.standard_error},
                    {"identified", estimate.identified},
                    {"role", name_of(roles.of(estimate.name))}});
  }
  return list;
}

inline nlohmann::ordered_json to_json(const std::vector<Finding>& findings, const Roles& roles) {
  auto list = nlohmann::ordered_json::array();
  for (const Finding& finding : findings) {
    list.push_back({{"kind", finding.kind},
                    {"where", finding.where},
                    {"size", finding.size},
                    {"standard_error", finding.standard_error},
                    {"tied", finding.tied},
                    {"estimates", to_json(finding.estimates, roles)}});
  }
  return list;
}

}  // namespace flexplore::report
