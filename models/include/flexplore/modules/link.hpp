#pragma once

// What describes a SerialChain. It needs no LibTorch.

#include <array>
#include <optional>

namespace flexplore::modules {

/// A rigid body, and the joint at the origin of its frame. The conventions are MJCF's, in SI units.
struct Link {
  /// The frame in that of the link before it, with the joint at zero.
  std::array<double, 3> position{};
  std::array<double, 4> orientation{1, 0, 0, 0};  ///< a quaternion: w, x, y, z
  std::array<double, 3> axis{0, 0, 1};            ///< in this link's frame, like all that follows
  bool slides = false;                            ///< otherwise it is a hinge
  double gear = 1;                                ///< the torque, or force, for an input of 1
  double armature = 0;                            ///< the rotor's inertia, as the joint feels it

  // First guesses of what is learned.
  double mass = 1;
  std::array<double, 3> center{};                   ///< of mass
  std::array<double, 6> inertia{0.01, 0.01, 0.01};  ///< about it: xx, yy, zz, xy, xz, yz
  double damping = 0;                               ///< viscous; 0 stays 0
  double friction = 0;                              ///< Coulomb; 0 stays 0

  bool learn_inertia = true;   ///< mass, center and inertia
  bool learn_friction = true;  ///< damping and friction
};

/// A body that is fixed to the last link, and is always learned. It is given in that link's frame.
struct Payload {
  double mass = 1;
  std::array<double, 3> center{};
  std::array<double, 6> inertia{0.01, 0.01, 0.01};
};

struct ChainOptions {
  std::array<double, 3> gravity{0, 0, -9.81};
  double slip_speed = 0.05;  ///< Coulomb friction is smoothed below about this speed
  std::optional<Payload> payload{};
};

}  // namespace flexplore::modules
