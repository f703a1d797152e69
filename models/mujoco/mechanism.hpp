#pragma once

#include <cmath>
#include <limits>
#include <string>
#include <vector>

#include "flexplore/types.hpp"

namespace flexplore::systems {

/// What a learner may know about a machine of hinges and slides. Its state holds each joint's
/// position and then its velocity, joint after joint.
struct Mechanism {
  struct Joint {
    std::string name;
    bool hinge = true;
    bool periodic = hinge;  ///< a whole turn changes nothing
    double lower = -std::numeric_limits<double>::infinity();
    double upper = std::numeric_limits<double>::infinity();
    /// False if no force depends on the position, as for a cart on a level rail.
    bool position_matters = true;
    /// Usual sizes, which bring a network's inputs and outputs to order one.
    double position_unit = 1, velocity_unit = 1, acceleration_unit = 1;
  };
  /// One input. Most actuators have one.
  struct Actuator {
    std::string name;
    double lower = -1, upper = 1;
  };

  std::vector<Joint> joints;
  std::vector<Actuator> actuators;
  double dt = 0;
  /// Over one step, a position's mean rate is its velocity plus this times dt times its
  /// acceleration. It is 1/2 for an exact integrator.
  double lead = 0.5;

  [[nodiscard]] int states() const { return 2 * static_cast<int>(joints.size()); }
  [[nodiscard]] int inputs() const { return static_cast<int>(actuators.size()); }

  /// What networks see of the state: for each joint, a hinge's cosine and sine, the position
  /// unless it is periodic, and the velocity. `state(i)` is a number, or a column of a batch.
  template <class State, class Emit>
  void observe(const State& state, const Emit& emit) const {
    using std::cos;
    using std::sin;
    for (int i = 0; const Joint& joint : joints) {
      if (joint.position_matters && joint.hinge) {
        emit(cos(state(i)));
        emit(sin(state(i)));
      }
      if (joint.position_matters && !joint.periodic) emit(state(i) * (1 / joint.position_unit));
      emit(state(i + 1) * (1 / joint.velocity_unit));
      i += 2;
    }
  }

  /// How many values observe() emits.
  [[nodiscard]] int observed() const {
    int count = 0;
    observe([](int) { return 0.0; }, [&](double) { ++count; });
    return count;
  }
};

}  // namespace flexplore::systems
