#include "data/windows.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "support/require.hpp"

namespace flexplore::detail {

Windows stretches(const Log& log, const std::vector<std::size_t>& jumps) {
  const std::size_t rows = log.times.size();
  const std::size_t width = log.columns.states.size() + log.columns.inputs.size();
  require(rows <= std::numeric_limits<int>::max(), "the log has too many rows: {}", rows);
  require(log.values.size() == rows * width, "the log has {} values, expected {} rows of {}",
          log.values.size(), rows, width);
  for (std::size_t i = 0; i < log.values.size(); ++i) {
    const bool missing = std::isnan(log.values[i]) && i % width < log.columns.states.size();
    require(missing || std::isfinite(log.values[i]), "row {} of the log is not finite", i / width);
  }
  std::vector<std::size_t> ends = log.breaks;
  if (!jumps.empty()) {
    ends.insert(ends.end(), jumps.begin(), jumps.end());
    std::ranges::sort(ends);
  }
  ends.push_back(rows);
  Windows windows;
  std::size_t begin = 0;
  for (const std::size_t end : ends) {
    require(begin <= end && end <= rows, "the log's breaks must be rows, in rising order");
    for (std::size_t row = begin + 1; row < end; ++row) {
      const double step = log.times[row] - log.times[row - 1];
      require(step > 0 && std::isfinite(step), "the time does not rise at row {} of the log", row);
    }
    if (end > begin + 1) {
      const auto first = static_cast<std::int64_t>(begin);
      windows.push_back({first, static_cast<int>(end - begin - 1), first});
    }
    begin = end;
  }
  require(!windows.empty(), "the log has no two rows that follow each other, so no transition");
  return windows;
}

Windows joined(Windows windows) {
  std::ranges::sort(windows, {}, &Window::first);
  Windows whole;
  for (const Window& window : windows) {
    if (!whole.empty() && whole.back().first + whole.back().steps == window.first) {
      whole.back().steps += window.steps;
    } else {
      whole.push_back(window);
    }
  }
  return whole;
}

Windows cut(const Windows& windows, int steps) {
  Windows pieces;
  for (Window rest : windows) {
    while (rest.steps > 0) {
      const int length = std::min(rest.steps, steps);
      pieces.push_back({rest.first, length, rest.since});
      rest = {rest.first + length, rest.steps - length, rest.since};
    }
  }
  return pieces;
}

Windows thin(const Windows& windows, std::int64_t steps) {
  const std::int64_t total = count_steps(windows);
  if (total <= steps) return windows;
  Windows kept;
  std::int64_t seen = 0, taken = 0;
  for (const Window& window : windows) {
    if (taken * total <= seen * steps) {
      kept.push_back(window);
      taken += window.steps;
    }
    seen += window.steps;
  }
  return kept;
}

Windows with_known_inputs(const Windows& windows, double delay) {
  Windows kept;
  for (const Window& window : windows) {
    const auto first = std::max(window.first, window.since + static_cast<int>(std::ceil(delay)));
    const auto steps = static_cast<int>(window.first + window.steps - first);
    if (steps > 0) kept.push_back({first, steps, window.since});
  }
  return kept;
}

double usual_period(const Log& log, const Windows& windows) {
  std::vector<double> periods;
  for (const Window& window : windows) {
    periods.push_back((log.times[window.first + window.steps] - log.times[window.first]) /
                      window.steps);
  }
  const auto middle = periods.begin() + std::ssize(periods) / 2;
  std::ranges::nth_element(periods, middle);
  return *middle;
}

std::int64_t count_steps(const Windows& windows) {
  std::int64_t steps = 0;
  for (const Window& window : windows) steps += window.steps;
  return steps;
}

std::int64_t count_rows(Windows windows) {
  std::ranges::sort(windows, {}, &Window::first);
  std::int64_t rows = 0, last = -1;
  for (const Window& window : windows) {
    rows += window.steps + (window.first == last ? 0 : 1);
    last = window.first + window.steps;
  }
  return rows;
}

}  // namespace flexplore::detail
