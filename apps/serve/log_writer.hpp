#pragma once

#include <sys/types.h>

#include <cstdint>
#include <filesystem>
#include <string>
#include <string_view>
#include <vector>

#include "flexplore/types.hpp"

namespace flexplore::serve {

/// Appends a run to a CSV log: in each row the time, a state, the input applied from then on, and
/// the format version. The time goes back to 0 after a jump or a restart, which is where read_logs
/// breaks the log.
class LogWriter {
 public:
  /// Throws BadInput if the file cannot be written, is in use, or has other columns.
  LogWriter(const std::filesystem::path& file, const std::vector<std::string>& columns, double dt);
  LogWriter(const LogWriter&) = delete;
  LogWriter& operator=(const LogWriter&) = delete;
  ~LogWriter();

  /// Keeps other writers out. Throws BadInput if one is in.
  void lock();
  /// A forked child shares the lock, and leaves it to its parent.
  void unlock();

  /// Adds a row with the input that was asked for.
  void add(VectorIn x, VectorIn u, bool after_jump);
  /// Replaces the input of the last row by the one that was really applied.
  void correct(VectorIn applied);

  /// Hands the new rows to the system, so that they outlive the process. If that fails, it throws
  /// std::system_error, and keeps them for the next call.
  void flush();
  /// The same, and waits until they are on the disk.
  void sync();
  /// Throws std::system_error if rows had to be given up.
  void require_complete() const;

 private:
  void prepare(const std::string& header);
  /// Drops the start of tail_, which is in the file for good.
  void settle(std::size_t bytes);
  [[noreturn]] void fail(int error, std::string_view what) const;

  std::filesystem::path file_;
  double dt_;
  int descriptor_ = -1;
  pid_t locked_by_ = 0;
  std::int64_t step_ = 0;  ///< since the last jump
  /// The text that belongs in the file from offset_ on: the last row, and rows not yet written.
  std::string tail_;
  off_t offset_ = 0;
  off_t size_ = 0;
  std::size_t last_row_ = 0;  ///< its position in tail_
  std::size_t input_in_row_ = 0;
  std::int64_t lost_rows_ = 0;
};

}  // namespace flexplore::serve
