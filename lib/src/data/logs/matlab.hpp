#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "data/logs/arrays.hpp"

namespace flexplore::detail {

/// The variables in a MATLAB .mat file, which messages call `name`, and the fields of its structs.
/// It needs matio.
std::vector<Array> list_matlab(const std::filesystem::path& file, const std::string& name);

}  // namespace flexplore::detail
