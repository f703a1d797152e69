#pragma once

#include <memory>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "cli/explorer_flags.hpp"
#include "cli/materials.hpp"
#include "flexplore/explorer.hpp"
#include "serve/outputs.hpp"

namespace flexplore::serve {

/// The exploration of an outside plant, with its flags and its files.
class Run {
 public:
  Run() = default;
  Run(const Run&) = delete;
  Run& operator=(const Run&) = delete;
  ~Run() = default;

  std::vector<cli::Flag> flags();
  /// Comes after the flags, and before all else. It resumes from the checkpoint if there is one.
  void start(const cli::Materials& materials);

  [[nodiscard]] const Explorer& explorer() const { return *explorer_; }
  Explorer& explorer() { return *explorer_; }
  [[nodiscard]] bool has_goal() const { return has_goal_; }
  Outputs& outputs() { return *outputs_; }

  /// Explorer::step, which also goes to the files. A state before a jump implies a reset.
  const Vector& step(VectorIn x, Feedback& feedback);
  /// A measurement failed, so the next state is two periods or more from the last good one.
  void lose_sample();
  /// The last input never reached the rig.
  void withdraw_input();

 private:
  void check_files(const std::string& model_file);
  void resume(const Options& options);
  void start_warm(const cli::Materials& materials);

  ModelOptions model_;
  std::optional<int> checkpoint_every_;
  std::vector<std::string> warm_start_;
  OutputFiles files_;
  cli::ExplorerFlags shared_;

  std::unique_ptr<Explorer> explorer_;
  std::unique_ptr<Outputs> outputs_;
  bool has_goal_ = false;
  bool sample_lost_ = false;
  bool explained_model_error_ = false;
  std::set<std::string_view> explained_warnings_;
};

}  // namespace flexplore::serve
