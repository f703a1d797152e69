#pragma once

#include <cstdio>
#include <string>

namespace flexplore::cli {

/// Writes a line to standard error. If that is closed or full, the program goes on.
inline void note(const std::string& text) {
  (void)std::fprintf(stderr, "flexplore: %s\n", text.c_str());
}

inline void warn(const std::string& text) { note("warning: " + text); }

}  // namespace flexplore::cli
