#pragma once

#include "data/logs/sheet.hpp"
#include "flexplore/log.hpp"

namespace flexplore::detail {

/// The rows of all parts of a recording, in the order of their times. Throws BadInput if a column
/// is in none of the parts or in two, if a part's clock starts again, or if two parts share no
/// time.
Sheet merged(std::vector<Sheet> parts, const LogColumns& columns, const std::string& name);

}  // namespace flexplore::detail
