#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "data/logs/arrays.hpp"

namespace flexplore::detail {

/// The arrays in a NumPy .npz archive, which messages call `name`. It needs libzip.
std::vector<Array> list_npz(const std::filesystem::path& file, const std::string& name);

}  // namespace flexplore::detail
