#pragma once

#include <fmt/format.h>

#include <functional>
#include <string>
#include <vector>

#include "experiment/recorder.hpp"
#include "measure/statistics.hpp"

namespace flexplore::speed {

inline std::string figure(double value) {
  return value < 100 ? fmt::format("{:.3g}", value) : fmt::format("{:.0f}", value);
}

/// The time of each call, in microseconds. `between` runs after each, and is not timed.
inline std::vector<double> times_of(
    int repeats, const std::function<void()>& call, const std::function<void()>& between = [] {},
    double (*clock)() = measure::wall_seconds) {
  std::vector<double> times(repeats);
  for (double& time : times) {
    const double start = clock();
    call();
    time = 1e6 * (clock() - start);
    between();
  }
  return times;
}

/// The median time of a call.
inline double time_of(int repeats, const std::function<void()>& call) {
  return measure::quantile(times_of(repeats, call), 0.5);
}

inline experiment::Recording explore(systems::System& system, const Model& model,
                                     const Options& options, int steps) {
  Explorer explorer(model, options);
  return experiment::explore(system, explorer, {.name = "", .steps = steps, .keep_history = false});
}

}  // namespace flexplore::speed
