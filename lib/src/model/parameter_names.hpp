#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "flexplore/model.hpp"

namespace flexplore::detail {

/// The indices in theta that the names stand for, rising and each once. The name of a tensor stands
/// for all its entries. Throws BadInput for an unknown name, and blames `option`.
std::vector<int> parameters_named(const Model& model, std::string_view option,
                                  const std::vector<std::string>& names);

}  // namespace flexplore::detail
