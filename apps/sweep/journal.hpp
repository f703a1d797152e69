#pragma once

#include <cstdint>
#include <filesystem>
#include <fstream>
#include <optional>
#include <string>
#include <unordered_map>

#include "sweep/sweep.hpp"

namespace flexplore::sweep {

/// The finished trials of a sweep, in a file that only grows. After a line with the format's
/// version, each line is a checksum, a hash of the trial's key and the build, and the outcome.
class Journal {
 public:
  /// Reads the file, if it exists, and skips damaged lines. Throws BadInput, and leaves the file
  /// alone, if it is not a journal of this version.
  explicit Journal(std::filesystem::path file);

  [[nodiscard]] std::optional<Outcome> find(const std::string& key) const;
  /// Throws std::system_error if the line cannot be written.
  void keep(const std::string& key, const Outcome& outcome);

 private:
  void read();
  void append(const std::string& text);

  std::filesystem::path file_;
  std::ofstream stream_;
  std::unordered_map<std::string, Outcome> kept_;
};

/// A short hash that is the same on every machine, for a file's contents in a trial's key.
std::string digest(std::string_view bytes);

}  // namespace flexplore::sweep
