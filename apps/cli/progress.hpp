#pragma once

#include <fmt/format.h>
#include <unistd.h>

#include <chrono>

#include "cli/notes.hpp"

namespace flexplore::cli {

/// One line that a terminal keeps rewriting, or elsewhere a new one now and then.
class ProgressLine {
 public:
  void show(const std::string& text) {
    const auto now = Clock::now();
    if (terminal_) {
      fmt::print(stderr, "\r{}\033[K", text);
    } else if (!text.empty() && now - shown_ > kInterval) {
      note("still " + text);
      shown_ = now;
    }
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::seconds kInterval{10};

  bool terminal_ = isatty(STDERR_FILENO) != 0;
  Clock::time_point shown_ = Clock::now();
};

}  // namespace flexplore::cli
