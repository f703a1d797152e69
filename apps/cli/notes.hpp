#pragma once

#include <cstdio>
#include <string>

namespace flexplore::cli {

/// Takes each note. By default it goes to standard error, and if that is closed or full, the
/// program goes on.
inline void (*note_taker)(const std::string&) = [](const std::string& text) {
  (void)std::fprintf(stderr, "flexplore: %s\n", text.c_str());
};

inline void note(const std::string& text) { note_taker(text); }
inline void warn(const std::string& text) { note("warning: " + text); }

}  // namespace flexplore::cli
