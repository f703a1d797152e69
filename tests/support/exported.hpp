#pragma once

#include <string>
#include <vector>

#include "flexplore/model.hpp"

namespace test {

/// Exports the models as C, compiles that, and holds each rate and its derivatives against the
/// engine at the points. Between them, the models must use every primitive.
void check_exports(const std::vector<flexplore::Model>& models,
                   const std::vector<std::string>& names, const flexplore::Matrix& points);

}  // namespace test
