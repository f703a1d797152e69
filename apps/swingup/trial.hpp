#pragma once

#include <cstdint>
#include <limits>
#include <optional>
#include <string>
#include <vector>

#include "flexplore/options.hpp"
#include "sweep/sweep.hpp"
#include "task/task.hpp"

namespace flexplore::swingup {

/// The policy that does not explore, and controls with the equations of motion.
inline constexpr const char* kTrueModel = "true-model";

/// One row of the comparison.
struct Method {
  std::string policy, learner;
  std::optional<Options> options{};  ///< set if it is the library's explorer
};

struct Protocol {
  std::string system;
  int samples = 2000;       ///< exploration ends here at the latest
  bool keep_going = false;  ///< go on after the first success
  Engine engine = Engine::automatic;
};

struct TrialResult {
  struct Score {
    double samples = 0, cost = 0;
    bool solved = false;
  };
  std::vector<Score> scores{};  ///< one for each attempt
  /// The processor time of learning and choosing, without the plant and the attempts.
  double seconds_per_sample = 0;
  double share_at_stop = 0;
  /// Attempt::points, flattened, of the first success or else of the last attempt.
  std::vector<double> shown{};

  /// The count of the first success, or infinity.
  [[nodiscard]] double samples_to_solve() const;

  [[nodiscard]] sweep::Outcome pack() const;
  static TrialResult unpack(const sweep::Outcome& outcome);
};

/// The sample counts at which the swing-up is tried. The last one is `limit`.
std::vector<int> sample_counts(int limit);

/// Explores the noisy plant, and tries the swing-up at each of the sample counts.
TrialResult run_trial(const Protocol& protocol, const Method& method, std::uint64_t seed);

}  // namespace flexplore::swingup
