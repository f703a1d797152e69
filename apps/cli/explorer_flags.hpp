#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "cli/command.hpp"
#include "flexplore/explorer.hpp"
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
  double resonance = 0;  ///< no flag: the plant's own period, if known, as the default of --period

  std::vector<Flag> flags();
  /// `defaults` with these flags applied. Throws BadInput for an unknown name, or for a flag that
  /// the chosen policy and learner would ignore.
  [[nodiscard]] Options apply(const Options& defaults) const;
  /// The same for each pair of a policy and a learner, policies outermost. A flag goes to the pairs
  /// that use it, and is refused if none does.
  [[nodiscard]] std::vector<Options> apply_to_each(const Options& defaults,
                                                   const std::vector<std::string>& policies,
                                                   const std::vector<std::string>& learners) const;
};

Engine parse_engine(const std::string& name);
std::string name_of(Engine engine);
std::string name_of(const PolicyChoice& policy);
std::string name_of(const LearnerChoice& learner);

/// What a user should know about how a model is treated: why it is on autograd, and whether its
/// information is not exact. Writes to standard error, or writes nothing.
void explain(const Explorer& explorer);

}  // namespace flexplore::cli
