#pragma once

#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "flexplore/model.hpp"

namespace flexplore::detail {

class Source;

/// The first index and the count of the parameters that a name stands for. Throws BadInput for an
/// unknown name, and blames `option`.
std::pair<int, int> range_named(const Source& source, std::string_view option,
                                const std::string& name);

/// The indices in theta that the names stand for, rising and each once. The name of a tensor stands
/// for all its entries. Throws BadInput for an unknown name, and blames `option`.
std::vector<int> parameters_named(const Model& model, std::string_view option,
                                  const std::vector<std::string>& names);

}  // namespace flexplore::detail
