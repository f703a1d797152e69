#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "cli/command.hpp"
#include "cli/explorer_flags.hpp"

namespace flexplore::sweep {

/// Whatever numbers a trial measures. They may be infinite or NaN, and travel bit for bit.
using Outcome = std::vector<double>;

struct Trial {
  /// Names everything that the outcome depends on. A kept outcome is reused only for the same key
  /// and the same build of the program.
  std::string key;
  /// Called on any thread of any rank, so it must draw from its own seed alone.
  std::function<Outcome()> run;
};

/// The flags of a command that runs many trials.
struct SweepFlags {
  std::vector<std::string> policies{};
  std::vector<std::string> learners{""};  ///< an empty name is the system's own learner
  int seeds = 20;
  int threads = 0;    ///< 0: this process's share of the cores
  std::string out{};  ///< a folder; empty if nothing is to be written
  bool json = false;
  cli::ExplorerFlags explorer{};  ///< its seed is the first seed

  /// These and the explorer's, in which --policy, --learner and --seed become other names of
  /// --policies, --learners and --first-seed.
  std::vector<cli::Flag> flags();
  /// Throws BadInput for a count that is out of range, or a name that is listed twice.
  void validate() const;
  /// The explorer's flags except the seed, as a part of a trial's key.
  [[nodiscard]] std::string settings() const;
};

/// Call this before anything can fail. From then on, a rank that fails ends all the others.
void join_ranks();
/// False on all ranks but the first under mpirun. Only the leader prints and writes.
bool is_leader();

/// Runs the trials on all threads, and under mpirun on all ranks, with a progress bar on a
/// terminal. With flags.out, it creates that folder and keeps each finished trial in it, so that an
/// interrupted sweep resumes. The leader gets the outcomes in the trials' order, and other ranks
/// get nothing. Rethrows the first exception of a trial. Under mpirun, call it once in a process.
std::optional<std::vector<Outcome>> run_trials(const std::vector<Trial>& trials,
                                               const SweepFlags& flags);

}  // namespace flexplore::sweep
