#pragma once

#include <map>
#include <string>
#include <utility>
#include <vector>

#include "flexplore/log.hpp"

namespace flexplore::detail {

/// Named arrays, each as the contents of a .npy file: what a .npz archive holds.
using HeldArrays = std::vector<std::pair<std::string, std::string>>;
/// Logs in memory, under the names that stand for them in a list of files.
using HeldLogs = std::map<std::string, HeldArrays>;

/// As read_logs, but a name among `held` is read from there.
Log read_held_logs(const std::vector<std::string>& names, const LogColumns& columns,
                   const LogOptions& options, const HeldLogs& held);

}  // namespace flexplore::detail
