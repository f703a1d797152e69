#pragma once

#include <limits>
#include <optional>
#include <string>
#include <vector>

#include "flexplore/explorer.hpp"
#include "measure/statistics.hpp"
#include "report/report.hpp"
#include "systems/system.hpp"

namespace flexplore::experiment {

/// What one exploration achieved.
struct Recording {
  std::string name;
  double error = 0;
  double samples_to_goal = std::numeric_limits<double>::infinity();
  double step_us_median = 0, step_us_p99 = 0, step_us_mean = 0;
  /// The share of steps outside the state bounds.
  double outside = 0;
  /// The furthest that a state went from its start towards a bound, where 1 is the bound.
  double reach = 0;

  // Only with Settings::keep_history.
  report::Series errors{};
  Matrix states{}, inputs{};  ///< one column for each step, and one for the final state
};

struct Settings {
  std::string name;
  int steps = 0;
  Limits limits{};
  bool keep_history = true;
  double (*clock)() = measure::wall_seconds;
};

/// The length of a run: the one asked for, or the system's own. Throws BadInput if out of range.
int steps_of(const systems::System& system, std::optional<int> asked);
bool has_state_bounds(const Limits& limits);

/// Times and scores an exploration. A run of T steps has T + 1 calls of Explorer::step, because the
/// last transition is learned from the state that ends it.
class Recorder {
 public:
  Recorder(systems::System& system, Model model, Settings settings);

  /// Call this just before Explorer::step, and record just after it.
  void start_clock() { started_ = settings_.clock(); }
  void record(VectorIn x, VectorIn u);
  [[nodiscard]] Recording finish();

 private:
  void score(int step);
  void check_bounds(VectorIn x);

  systems::System& system_;
  Model model_;
  Settings settings_;
  Vector start_;
  Recording recording_;
  std::vector<double> step_us_;
  double started_ = 0, error_sum_ = 0;
  int errors_summed_ = 0, steps_outside_ = 0;
};

/// Runs the loop of a whole exploration.
Recording explore(systems::System& system, Explorer& explorer, const Settings& settings);

}  // namespace flexplore::experiment
