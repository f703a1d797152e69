#pragma once

#include <chrono>
#include <filesystem>
#include <functional>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "flexplore/explorer.hpp"
#include "serve/log_writer.hpp"

namespace flexplore::serve {

/// Where a run is kept. An empty name means nowhere.
struct OutputFiles {
  std::string model, checkpoint, log;
  std::vector<std::string> columns;  ///< of the log
  int checkpoint_every = 100;        ///< steps
};

/// Keeps a run on disk. A file that cannot be written stops neither the run nor the other files.
/// The log reaches the disk first, so that after a power cut it holds all that the others learned.
class Outputs {
 public:
  Outputs(const Explorer& explorer, OutputFiles files, double dt);

  /// Notes a step: the state, what the client said about the way there, and the reply.
  void record(VectorIn x, const Feedback& feedback, VectorIn u);
  [[nodiscard]] bool checkpoint_is_due() const;
  /// Writes the checkpoint if it is due.
  void keep_up();
  /// Writes every file and returns their names. Throws std::runtime_error if any of them failed.
  std::vector<std::string> save();

  /// No longer writes the file of this flag: "save", "checkpoint" or "log".
  void give_up(std::string_view flag);
  /// The same for a model or a checkpoint that something else has written since this run did.
  void give_up_replaced();
  /// Lets another writer have the log, or takes it back.
  void lock_log(bool locked);
  /// Says what the rig has in place of the last input.
  void correct(VectorIn applied);

 private:
  using Clock = std::chrono::steady_clock;

  /// Warns when writing a file starts to fail, and says when it works again.
  void attempt(const std::string& file, const std::function<void()>& write);

  void save_checkpoint();
  /// Notes that the file is as this run knows it.
  void stamp(const std::string& file);

  const Explorer& explorer_;
  OutputFiles files_;
  std::optional<LogWriter> log_;
  int unsaved_steps_ = 0;
  Clock::time_point saved_at_ = Clock::now();
  std::set<std::string> failing_;
  std::map<std::string, std::filesystem::file_time_type> stamps_;
};

}  // namespace flexplore::serve
