#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "cli/command.hpp"
#include "flexplore/model.hpp"
#include "flexplore/options.hpp"

namespace flexplore::cli {

/// The flags that every exploring command shares.
struct ExplorerFlags {
  std::string policy;   ///< empty: the default
  std::string learner;  ///< empty: the default
  std::string engine = "auto";
  std::uint64_t seed = 0;
  std::optional<double> learning_rate, regularization, forgetting, period;
  std::optional<int> batch, row, smoothing, exact_limit;
  std::vector<int> angles;
  Limits limits;

  std::vector<Flag> flags();
  /// `defaults` with these flags applied. Throws BadInput for an unknown name, or for a flag that
  /// the chosen policy and learner would ignore.
  [[nodiscard]] Options apply(Options defaults) const;
};

Engine parse_engine(const std::string& name);
std::string name_of(Engine engine);
std::string name_of(const PolicyChoice& policy);
std::string name_of(const LearnerChoice& learner);

}  // namespace flexplore::cli
