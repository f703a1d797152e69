#pragma once

#include <cstdint>
#include <filesystem>
#include <string>
#include <vector>

#include "swingup/trial.hpp"

namespace flexplore::swingup {

/// A finished comparison, and the forms in which it is shown.
struct Results {
  struct Row {
    Method method;
    std::vector<TrialResult> trials{};  ///< one for each seed

    /// Infinite if fewer than half of the seeds solve the task.
    [[nodiscard]] double samples_median() const;
  };

  Protocol protocol;
  std::uint64_t first_seed = 0;
  std::vector<Row> rows{};

  [[nodiscard]] std::string text() const;
  [[nodiscard]] std::string json() const;
  /// Writes results.json, results.csv, attempts.csv, trajectories.csv and report.html.
  void save(const std::filesystem::path& folder) const;
};

}  // namespace flexplore::swingup
