#pragma once

// Plans played on the test machines, by their own simulation.

#include "flexplore/design.hpp"
#include "support/sensed.hpp"

namespace test {

/// For a machine with its one sensor, from its own start.
inline flexplore::Options design_options(const Sensed& plant, std::uint64_t seed = 0) {
  return {.dt = plant.machine.dt,
          .limits = plant.machine.limits,
          .seed = seed,
          .measured = {plant.state},
          .noise = {plant.noise},
          .start = plant.machine.start};
}

inline flexplore::Model true_model(const Machine& machine) {
  return machine.make_model(machine.truth, flexplore::Engine::compiled);
}

/// `inputs` has a row for each step. The machine must outlive the result.
inline Rig played(const Machine& machine, const flexplore::Matrix& inputs, double delay = 0) {
  Rig rig{.machine = machine, .delay = delay};
  for (Eigen::Index t = 0; t < inputs.rows(); ++t)
    rig.step([&](const Vector& /*state*/) -> Vector { return inputs.row(t); });
  return rig;
}

/// One of the two bounds at random, held.
inline flexplore::Matrix binary_signal(const Machine& machine, int steps, int hold,
                                       std::uint64_t seed) {
  flexplore::Generator generator(seed, 3);
  flexplore::Matrix inputs(steps, 1);
  for (int t = 0; t < steps; ++t) {
    inputs(t) = t % hold != 0             ? inputs(t - 1)
                : generator.below(2) == 0 ? machine.limits.input_min[0]
                                          : machine.limits.input_max[0];
  }
  return inputs;
}

/// Each parameter is too large or too small by this share, at random.
inline Sensed mistaken(Sensed plant, double share, std::uint64_t seed) {
  flexplore::Generator generator(seed, 4);
  for (double& value : plant.machine.truth)
    value *= generator.below(2) == 0 ? 1 - share : 1 + share;
  return plant;
}

/// The Cramer-Rao bounds for these inputs.
inline Vector error_bounds(const Sensed& plant, const flexplore::Matrix& inputs) {
  return plant.bound(played(plant.machine, inputs));
}

inline Vector promised(const flexplore::Design& plan) {
  return Vector::NullaryExpr(std::ssize(plan.estimates),
                             [&](Eigen::Index i) { return plan.estimates[i].standard_error; });
}

inline double geometric_mean(const Vector& values) { return std::exp(values.array().log().mean()); }

}  // namespace test
