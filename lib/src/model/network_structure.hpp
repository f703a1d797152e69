#pragma once

#include <optional>
#include <vector>

#include "model/source.hpp"

namespace flexplore::detail {

/// For each parameter its role, or nothing if the graph does not show it.
using ShownRoles = std::vector<std::optional<Role>>;

/// Finds the networks in a graph. A learned matrix whose product feeds an activation and then
/// another learned matrix is a layer of one, and so is that other matrix. A parameter is a weight
/// if it acts only through such layers or on their results alone, as a bias, a normalisation's gain
/// and a scale of the outputs do. Any other that reaches an output is physical.
ShownRoles roles_in(const Graph& graph, const std::vector<Source::Tensor>& tensors);

}  // namespace flexplore::detail
