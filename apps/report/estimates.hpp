#pragma once

#include <nlohmann/json.hpp>
#include <vector>

#include "flexplore/estimate.hpp"

namespace flexplore::report {

/// An infinite standard error becomes null.
inline nlohmann::ordered_json to_json(const std::vector<ParameterEstimate>& estimates) {
  auto list = nlohmann::ordered_json::array();
  for (const ParameterEstimate& estimate : estimates) {
    list.push_back({{"name", estimate.name},
                    {"value", estimate.value},
                    {"standard_error", estimate.standard_error},
                    {"identified", estimate.identified}});
  }
  return list;
}

}  // namespace flexplore::report
