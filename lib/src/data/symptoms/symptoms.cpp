#include "data/symptoms/symptoms.hpp"

#include <algorithm>
#include <utility>

#include "data/symptoms/dead_sensors.hpp"
#include "data/symptoms/jumps.hpp"
#include "data/symptoms/speed_check.hpp"
#include "data/symptoms/speed_pairs.hpp"

namespace flexplore::detail {

Symptoms find_symptoms(const Model& model, const Log& log, const std::vector<int>& measured,
                       const std::vector<int>& angles) {
  Symptoms symptoms;
  const auto wraps = [&](int column) { return std::ranges::count(angles, column) > 0; };
  const std::vector<bool> dead = find_dead_sensors(log, symptoms.warnings);
  const std::vector<SpeedPair> pairs = find_speed_pairs(model, log, measured);

  std::vector<JumpWitness> witnesses;
  for (int column = 0; column < std::ssize(dead); ++column) {
    if (dead[column]) continue;
    const bool speed = std::ranges::count(pairs, column, &SpeedPair::speed) > 0;
    const bool position = std::ranges::count(pairs, column, &SpeedPair::position) > 0;
    const ColumnRole role = measured.empty() ? ColumnRole::output
                            : speed          ? ColumnRole::speed
                            : position       ? ColumnRole::position
                                             : ColumnRole::state;
    witnesses.push_back({column, role, wraps(column)});
  }
  symptoms.jumps = find_jumps(log, witnesses, symptoms.warnings);

  const RowSpans runs = unbroken_spans(log, symptoms.jumps);
  for (const SpeedPair& pair : pairs) {
    if (pair.position < 0 || pair.speed < 0 || dead[pair.position] || dead[pair.speed]) continue;
    check_speed(log, runs, pair, wraps(pair.position), {measured, model.states()},
                symptoms.warnings);
  }
  return symptoms;
}

}  // namespace flexplore::detail
