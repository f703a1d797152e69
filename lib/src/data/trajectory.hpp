#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "data/windows.hpp"

namespace flexplore::detail {

/// Estimated states at the rows of some windows, from which other windows can start.
struct Trajectory {
  /// The state at a row, if a window covers it.
  [[nodiscard]] std::optional<Vector> at(std::int64_t row) const {
    const auto after = std::ranges::upper_bound(windows, row, {}, &Window::first);
    if (after == windows.begin()) return std::nullopt;
    const std::size_t w = after - windows.begin() - 1;
    const std::int64_t step = row - windows[w].first;
    if (step > windows[w].steps) return std::nullopt;
    return states.col(offsets[w] + step);
  }

  Vector centre, spread;  ///< of each state
  Windows windows{};      ///< in rising order
  std::vector<std::int64_t> offsets{};
  Matrix states{};
};

}  // namespace flexplore::detail
