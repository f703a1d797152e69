#pragma once

#include <cstddef>
#include <functional>
#include <string>
#include <vector>

#include "data/logs/arrays.hpp"

namespace flexplore::detail {

/// Gives the first `count` bytes of a file, or all of a shorter one.
using ReadStart = std::function<std::string(std::size_t count)>;

/// The array in a NumPy .npy file, or the fields of its records. Messages name the `file` that
/// holds it. Objects are never unpickled.
std::vector<Array> list_npy(const ReadStart& read, const std::string& array_name,
                            const std::string& file);

}  // namespace flexplore::detail
