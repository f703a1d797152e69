#include "logs/faults.hpp"

#include <algorithm>
#include <array>
#include <cmath>

namespace flexplore::detail {

std::vector<bool> find_gaps(std::span<const double> times, const std::vector<bool>& follows) {
  constexpr double kRatio = 3.5;
  constexpr std::size_t kNeighbours = 10;
  std::vector<bool> gaps(times.size());
  for (std::size_t begin = 0, end = 0; begin < times.size(); begin = end) {
    for (++end; end < times.size() && follows[end];) ++end;
    for (std::size_t row = begin + 1; row < end; ++row) {
      const double shorter = (times[row] - times[row - 1]) / kRatio;
      const std::size_t from = std::max(row, begin + 1 + kNeighbours) - kNeighbours;
      const std::size_t to = std::min(row + kNeighbours + 1, end);
      std::size_t count = 0;
      for (std::size_t i = from; i < to; ++i) count += times[i] - times[i - 1] < shorter ? 1 : 0;
      gaps[row] = 2 * count > to - from - 1 || !std::isfinite(shorter);
    }
  }
  return gaps;
}

std::vector<bool> find_spikes(std::span<const double> values, std::size_t width,
                              std::size_t states) {
  constexpr double kRanges = 10;
  constexpr std::size_t kFewestRows = 20;
  const std::size_t rows = values.size() / width;
  std::vector<bool> spikes(rows);
  if (rows < kFewestRows) return spikes;

  // The range is that of a running median, which keeps a rare movement and drops a spike.
  std::vector<double> low(states, HUGE_VAL), high(states, -HUGE_VAL);
  std::array<double, 5> near{};
  for (std::size_t row = 0; row + near.size() <= rows; ++row) {
    for (std::size_t i = 0; i < states; ++i) {
      // The median can only leave the range if most of the values do.
      int below = 0, above = 0;
      for (std::size_t k = 0; k < near.size(); ++k) {
        near[k] = values[(row + k) * width + i];
        below += near[k] < low[i] ? 1 : 0;
        above += near[k] > high[i] ? 1 : 0;
      }
      if (below < 3 && above < 3) continue;
      std::ranges::sort(near);
      low[i] = std::min(low[i], near[2]);
      high[i] = std::max(high[i], near[2]);
    }
  }
  for (std::size_t row = 0; row < rows; ++row) {
    for (std::size_t i = 0; i < states; ++i) {
      const double margin = kRanges * (high[i] - low[i]);
      const double value = values[row * width + i];
      if (margin > 0 && (value < low[i] - margin || value > high[i] + margin)) spikes[row] = true;
    }
  }
  return spikes;
}

}  // namespace flexplore::detail
