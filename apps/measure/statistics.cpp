#include "measure/statistics.hpp"

#include <algorithm>
#include <cmath>
#include <ctime>
#include <limits>

namespace flexplore::measure {
namespace {

double seconds_on(clockid_t clock) {
  timespec now{};
  clock_gettime(clock, &now);
  return static_cast<double>(now.tv_sec) + 1e-9 * static_cast<double>(now.tv_nsec);
}

}  // namespace

double quantile(std::vector<double> values, double share) {
  if (values.empty()) return std::numeric_limits<double>::quiet_NaN();
  std::ranges::replace_if(
      values, [](double value) { return std::isnan(value); },
      std::numeric_limits<double>::infinity());
  std::ranges::sort(values);
  const double position = share * static_cast<double>(values.size() - 1);
  const double below = values[static_cast<std::size_t>(std::floor(position))];
  const double above = values[static_cast<std::size_t>(std::ceil(position))];
  return below == above ? below : below + (position - std::floor(position)) * (above - below);
}

double thread_seconds() { return seconds_on(CLOCK_THREAD_CPUTIME_ID); }

double wall_seconds() { return seconds_on(CLOCK_MONOTONIC); }

}  // namespace flexplore::measure
