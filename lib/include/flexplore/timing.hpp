#pragma once

#include <cstdint>

namespace flexplore {

/// How the state one period later follows from the model's rate f, with the input held.
enum class Integrator : std::uint8_t {
  euler,     ///< x + dt f(x, u): the fastest, and exact only for a simulation that steps so
  rk4,       ///< one classical Runge-Kutta step, for a plant that is sampled fast
  adaptive,  ///< solves the equation, with time constants down to about dt / 1000
  mujoco,    ///< for a robot file: the steps that MuJoCo takes, with the file's integrator
};

/// What a logged input does between two rows.
enum class InputHold : std::uint8_t {
  zero,    ///< it stays, as a controller's does
  linear,  ///< it moves straight to the next, as a sampled smooth signal nearly does
};

/// An input acts this many steps after it was returned or logged. It may be fractional: at 2.5, the
/// input takes over in the middle of a period.
struct Delay {
  constexpr Delay(double given = 0) : steps(given) {}

  double steps;
  bool estimated = false;  ///< see kAutoDelay
};

/// A delay that is estimated from the data.
inline constexpr Delay kAutoDelay = [] {
  Delay delay;
  delay.estimated = true;
  return delay;
}();

/// What a model's weights were learned with.
struct Timing {
  Integrator integrator = Integrator::euler;
  double delay = 0;  ///< in steps of dt
  double dt = 0;     ///< with another dt, the delay is converted so that it lasts as long
};

}  // namespace flexplore
