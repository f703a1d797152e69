#pragma once

#include <optional>
#include <string>
#include <vector>

#include "cli/command.hpp"
#include "cli/materials.hpp"
#include "flexplore/fit.hpp"
#include "report/report.hpp"

namespace flexplore::jobs {

struct Fitted {
  Model model;
  FitResult result{};
  Order order{};  ///< if it was chosen
  std::size_t rows_read = 0;
  std::vector<std::string> columns{};   ///< that were scored
  std::vector<std::string> warnings{};  ///< of the logs and of the fit

  /// For a terminal.
  [[nodiscard]] std::string text() const;
  [[nodiscard]] report::Report page() const;
};

/// A fit to logs, with its flags and its files.
class FitJob {
 public:
  std::vector<cli::Flag> flags();
  /// Comes after the flags. It writes notes, and no file.
  Fitted run(const cli::Materials& materials);
  /// Writes the files that were asked for, or throws std::runtime_error if the fit failed.
  void finish(const Fitted& fitted) const;

 private:
  /// Says whether their number is to be chosen.
  bool read_states(const cli::Materials& materials);
  void check_columns(bool knows_states);
  void check_files(const std::string& model_file) const;
  Model load_model(const cli::Materials& materials);
  [[nodiscard]] Log read(const cli::Materials& materials,
                         const std::vector<std::string>& files) const;

  std::vector<std::string> logs_, tests_, outputs_;
  std::string save_, out_, states_word_;
  std::optional<int> states_;
  LogOptions reading_{.keep_missing = true};
  std::string engine_ = "auto";
  ModelOptions model_;
  LogColumns columns_;
  FitOptions options_;
};

}  // namespace flexplore::jobs
