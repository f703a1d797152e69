#pragma once

// Machines of which one noisy sensor shows one state.

#include "support/machines.hpp"

namespace test {

struct Sensed {
  Machine machine;
  int state;
  double noise;

  /// RK4, and the default learner.
  [[nodiscard]] flexplore::Options options(std::uint64_t seed) const;
  /// Takes some steps, with the sensor's noise drawn from the rig's generator.
  void explore(Rig& rig, flexplore::Explorer& explorer, int steps) const;
  /// The rig's log as the sensor would have written it.
  [[nodiscard]] flexplore::Log log_of(const Rig& rig, std::uint64_t seed) const;
  /// The Cramer-Rao bound on each parameter's deviation for the inputs in the rig's log, with the
  /// first state unknown. It comes from differences of the machine's own simulation.
  [[nodiscard]] Vector bound(const Rig& rig) const;
};

/// Whether every parameter is within this many of its standard errors of the truth, and those are
/// below this share of it.
bool holds_truth(const std::vector<flexplore::ParameterEstimate>& estimates,
                 const Machine::Numbers& truth, double share, double errors = 4);
bool mentions(const std::vector<std::string>& warnings, const std::string& text);

/// Each can be identified from its sensor. The pendulum is first.
const std::vector<Sensed>& sensed_machines();

}  // namespace test
