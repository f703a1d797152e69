#pragma once

// What the tests of the log reader share.

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <sstream>
#include <string>
#include <vector>

#include "flexplore/log.hpp"

namespace reading {

using flexplore::Log;
using flexplore::LogColumns;
using flexplore::LogOptions;
using Rows = std::vector<std::size_t>;
using Values = std::vector<double>;

inline Log read(const std::string& bytes, const LogOptions& options = {},
                const LogColumns& columns = {"t", {"x"}, {"u"}}) {
  std::istringstream stream(bytes);
  return flexplore::read_log(stream, "log", columns, options);
}

/// NaN matches NaN.
inline bool near(const Values& values, const Values& expected, double tolerance = 1e-12) {
  return std::ranges::equal(values, expected, [&](double a, double b) {
    return std::abs(a - b) <= tolerance || (std::isnan(a) && std::isnan(b));
  });
}

/// Whether the log has one warning, with this text in it.
inline bool warns(const Log& log, const std::string& text) {
  return log.warnings.size() == 1 && log.warnings[0].find(text) != std::string::npos;
}

}  // namespace reading
