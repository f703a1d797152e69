#pragma once

// Plants that move in continuous time and obey late, each with a model of the same equations.

#include <deque>
#include <functional>
#include <string>
#include <vector>

#include "flexplore/explorer.hpp"
#include "flexplore/generator.hpp"
#include "flexplore/log.hpp"

namespace test {

using flexplore::Vector;

struct Machine {
  using Numbers = std::vector<double>;

  std::string name;
  int inputs;
  Numbers truth, start;
  double dt;
  flexplore::Limits limits;
  int substeps;  ///< of the simulation, in a period
  std::function<Numbers(const Numbers& z, const Numbers& theta)> rate;
  std::function<flexplore::Model(const Numbers& theta, flexplore::Engine)> make_model;

  /// With each parameter up to 40% off.
  [[nodiscard]] flexplore::Model model(
      std::uint64_t seed, flexplore::Engine engine = flexplore::Engine::compiled) const;
  /// The largest relative error of a parameter.
  [[nodiscard]] double error(const flexplore::Model& model) const;
  [[nodiscard]] flexplore::Options options() const {
    return {.dt = dt, .learner = flexplore::learner::GaussNewton{}, .limits = limits};
  }
  /// The state after `share` of a period, by Gragg's extrapolated midpoint rule.
  [[nodiscard]] Vector flow(const Vector& x, const Vector& u, double share = 1) const;
};

/// The pendulum is first, and the stiff motor last.
const std::vector<Machine>& machines();
/// Others, whose parameters one sensor can tell.
const std::vector<Machine>& more_machines();
/// A planar quadrotor and an upright cartpole, which need a controller. Each position is followed
/// by its speed.
const std::vector<Machine>& falling_machines();

/// The pendulum with a method observe: its angle, and a load cell that reads theta[3] times the
/// speed, plus the input.
flexplore::Model observed_pendulum(const Machine::Numbers& theta, flexplore::Engine engine);

/// A machine in motion. It has had no input before the start.
struct Rig {
  const Machine& machine;
  double delay = 0;
  double noise = 0;  ///< on each reading
  Vector x = Vector::Map(machine.start.data(), std::ssize(machine.start));
  flexplore::Generator generator{7};
  std::deque<Vector> sent{};  ///< the newest first
  flexplore::Log log{};

  /// Logs a reading and the input that `choose` gives for it, and waits one period.
  void step(const std::function<Vector(const Vector& reading)>& choose);
  Rig& explore(flexplore::Explorer& explorer, int steps);
  /// Random inputs within the bounds, each held for this many steps.
  Rig& shake(int steps, int hold);
};

}  // namespace test
