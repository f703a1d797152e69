#pragma once

#include <string>
#include <vector>

#include "cli/command.hpp"
#include "cli/materials.hpp"
#include "flexplore/design.hpp"
#include "report/report.hpp"
#include "report/roles.hpp"

namespace flexplore::jobs {

/// The planning of a whole experiment, with its flags and its files.
class DesignJob {
 public:
  /// A command has no other way to give the plan than to save it.
  std::vector<cli::Flag> flags(bool must_save);
  /// Comes after the flags. It writes notes, and the files that were asked for.
  Design run(const cli::Materials& materials);

  /// Of the model that run has planned for.
  [[nodiscard]] const report::Roles& roles() const { return roles_; }

  /// For a terminal.
  [[nodiscard]] std::string text(const Design& design) const;
  [[nodiscard]] report::Report page(const Design& design) const;

 private:
  void check_files(const std::string& model_file) const;

  bool must_save_ = false;
  std::string save_, out_;
  std::string engine_ = "auto";
  ModelOptions model_;
  report::Roles roles_;
  std::vector<std::string> warm_start_, target_, columns_;
  Options options_;
  DesignOptions request_;
};

}  // namespace flexplore::jobs
