#pragma once

#include <string>
#include <vector>

#include "flexplore/model.hpp"

namespace flexplore::report {

/// The roles of a model's parameters, as Model::names_with gives them.
struct Roles {
  std::vector<std::string> physical{}, weights{};

  /// Of a parameter, by the name that its estimate has.
  [[nodiscard]] Role of(const std::string& parameter) const;
  /// What a report shows: a single weight means nothing to a reader.
  [[nodiscard]] std::vector<ParameterEstimate> physical_among(
      std::vector<ParameterEstimate> estimates) const;
  /// Such as "Physical parameters: mass, damping. A network's weights: net.weight, net.bias."
  [[nodiscard]] std::string sentence() const;
};

Roles roles_of(const Model& model);

/// "physical" or "weight".
const char* name_of(Role role);

}  // namespace flexplore::report
