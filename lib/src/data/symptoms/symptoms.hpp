#pragma once

// What is wrong with an experiment, as its log shows it.

#include <cstddef>
#include <string>
#include <vector>

#include "flexplore/log.hpp"
#include "flexplore/model.hpp"

namespace flexplore::detail {

struct Symptoms {
  std::vector<std::string> warnings;
  /// The rows that start a new run although the log has no break there, in rising order.
  std::vector<std::size_t> jumps;
};

/// Looks for dead sensors, speeds that do not match their positions, and jumps between runs.
///
/// State column j reads the state measured[j]; `measured` is empty if the columns are outputs of
/// unknown meaning. `angles` are the columns that wrap. NaN is a missing reading. Only the model's
/// structure counts, not its parameters. Throws BadInput if no state column ever changes.
Symptoms find_symptoms(const Model& model, const Log& log, const std::vector<int>& measured,
                       const std::vector<int>& angles);

}  // namespace flexplore::detail
