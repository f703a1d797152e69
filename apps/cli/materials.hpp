#pragma once

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "cli/notes.hpp"
#include "flexplore/extend.hpp"
#include "support/held_logs.hpp"

namespace flexplore::cli {

/// Where a job gets its model and its logs: from files for a command, and from memory for Python.
struct Materials {
  /// Each call gives a model of its own.
  std::function<Model(const ModelOptions&)> open;
  bool takes_any_order = false;  ///< the model is a built-in one that has no size yet
  std::string model_file{};      ///< if there is one; no output may replace it
  detail::HeldLogs logs{};
  std::vector<double> target{};      ///< points, in place of --target
  std::shared_ptr<Policy> policy{};  ///< in place of --policy
  /// Is told how far a long job has come, and then nothing when it is over.
  std::function<void(const std::string&)> progress = [](const std::string&) {};

  /// Reads the logs, and writes their warnings.
  [[nodiscard]] Log read(const std::vector<std::string>& names, const LogColumns& columns,
                         const LogOptions& options) const {
    Log log = detail::read_held_logs(names, columns, options, logs);
    for (const std::string& warning : log.warnings) warn(warning);
    return log;
  }
};

}  // namespace flexplore::cli
