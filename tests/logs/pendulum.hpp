#pragma once

#include <array>
#include <cstdint>

#include "flexplore/log.hpp"
#include "flexplore/model.hpp"

/// A pendulum with the state (q, v): q' = v, v' = -a sin q - b v + c u.
namespace test::logged_pendulum {

/// a, b and c.
constexpr std::array<double, 3> kTruth{15, 1, 3};

double acceleration(flexplore::VectorIn x, double u);
/// One Euler step.
void advance(flexplore::VectorOut x, double u, double dt);
/// An angle in [-pi, pi].
double wrap(double angle);

/// An empty log with the pendulum's columns.
flexplore::Log empty_log();
void add_row(flexplore::Log& log, double time, flexplore::VectorIn x, double u);

/// The true equations with a, b and c at zero.
flexplore::Model physical_model(flexplore::Engine engine = flexplore::Engine::automatic);
/// The same, with those three declared to be weights.
flexplore::Model model_of_weights();
/// v' from a float network with one hidden layer on (sin q, cos q, v, u).
flexplore::Model network_model(int hidden, std::uint64_t seed);

}  // namespace test::logged_pendulum
