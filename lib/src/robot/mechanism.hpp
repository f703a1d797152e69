#pragma once

// A robot as numbers: a tree of hinges and slides, the bodies on it, and its actuators.

#include <array>
#include <cmath>
#include <cstdint>
#include <string>
#include <vector>

#include "flexplore/robot_options.hpp"

namespace flexplore::detail {

/// MuJoCo's integrators, in its order.
enum class Stepping : std::uint8_t { euler, rk4, implicit, implicit_fast, discrete };

struct Range {
  double low = -HUGE_VAL, high = HUGE_VAL;
};

/// It moves a link of its own, whose frame has the joint at its origin and the axis as z.
struct Joint {
  std::string name;  ///< empty if it has none
  int id, body;      ///< in the file
  int place;         ///< among the joints of that body
  int parent;        ///< the joint that carries it, or -1
  bool slides;
  /// The link's frame in that of its parent, at the position `zero`.
  Eigen::Matrix3d axes;
  Eigen::Vector3d origin;
  double zero, start;
  Range range, force;  ///< of the position, and of all that drives it
  double stiffness, spring_rest;
  double armature, damping, friction;
  double drive_armature = 0, drive_damping = 0;  ///< what its actuators add
  /// While it sticks, its speed decays at this rate, and gives way to a force by the softness.
  double friction_rate, friction_softness;
  bool drive_compensates;  ///< gravity is compensated through the actuators, and so within `force`
};

struct Body {
  std::string name;
  int link;  ///< -1 if it never moves
  /// Its frame in the link's.
  Eigen::Matrix3d axes;
  Eigen::Vector3d origin;
  double mass;
  Eigen::Vector3d center;
  Eigen::Matrix3d root;  ///< times its transpose, the covariance of the mass about the center
  double compensation;   ///< the share of its weight that is held up

  /// About the center.
  [[nodiscard]] Eigen::Matrix3d inertia() const {
    const Eigen::Matrix3d spread = mass * root * root.transpose();
    return spread.trace() * Eigen::Matrix3d::Identity() - spread;
  }
};

/// force = gain u + bias - kp length - kv speed, where length and speed are the gear times the
/// joint's, and the joint gets the gear times the force.
struct Actuator {
  enum Kind : std::uint8_t { kMotor, kPosition, kVelocity };

  std::string name;
  int id;  ///< -1 for a motor that a file without actuators is given
  int joint;
  double gear = 1, gain = 1, bias = 0, kp = 0, kv = 0;
  Range input{}, force{};
  /// A servo's gain goes with its kp, or with its kv if it has none.
  [[nodiscard]] Kind kind() const { return kp > 0 ? kPosition : kv > 0 ? kVelocity : kMotor; }
};

struct Mechanism {
  std::vector<Joint> joints;  ///< those that are not locked
  std::vector<Body> bodies;   ///< all, in the file's order
  std::vector<Actuator> actuators;
  Eigen::Vector3d gravity;
  double timestep;
  Stepping stepping;
  bool damps_implicitly;           ///< under Stepping::euler
  bool has_friction;               ///< no flag turns it off
  std::vector<std::string> notes;  ///< where MuJoCo would move it otherwise
};

/// Throws BadInput for a machine or a force that it cannot describe.
Mechanism read_mechanism(MujocoFile& file, const std::vector<std::string>& lock);

}  // namespace flexplore::detail
