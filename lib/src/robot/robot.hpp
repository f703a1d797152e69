#pragma once

#include <optional>

#include "compiled/graph.hpp"
#include "flexplore/options.hpp"
#include "robot/mechanism.hpp"
#include "robot/robot_text.hpp"

namespace flexplore::detail {

/// Numbers of a mechanism that may be learned.
struct Unknown {
  enum Field : std::uint8_t {
    kArmature,
    kDamping,
    kFriction,  ///< of a joint
    kKp,
    kKv,  ///< of an actuator
    kMass,
    kCenter,
    kShape  ///< of a body
  };

  std::string name;
  Field field;
  int owner;
  /// A shape is six numbers, all zero in the file. They fill a lower triangle that multiplies the
  /// body's root, with the exponentials of the first three on its diagonal. So every shape is that
  /// of a body (Rucker and Wensing, 2022).
  Vector values;
  double size;    ///< of a usual value
  double lowest;  ///< below this, it counts as this
  bool is_learned = true;
};

/// A robot file, and what is to be learned of it.
struct Robot {
  Robot(const MujocoParser& parser, const std::filesystem::path& file, const RobotOptions& options);

  [[nodiscard]] int states() const { return 2 * static_cast<int>(mechanism.joints.size()); }
  [[nodiscard]] int inputs() const { return static_cast<int>(mechanism.actuators.size()); }
  /// The first keyframe's pose, at rest.
  [[nodiscard]] std::vector<double> start() const;
  /// To be called when the unknowns have changed.
  void lay_out();

  RobotText text;
  std::vector<std::string> lock;
  Mechanism mechanism;  ///< with the file's values
  std::vector<Unknown> unknowns;
  /// For each entry of theta: the learned unknowns, one after another.
  Vector theta, sizes, lowest;
};

/// Where a joint without armature would chatter at its servo's force limit, gives it the armature
/// that ends this. The slopes of such motion would lead a learner nowhere.
void avoid_chatter(const Robot& robot, VectorOut theta);

/// f(x, u), as mj_forward has it.
Graph rate_graph(const Robot& robot);
/// Of (x, u, h): the mean rate over one of the file's steps, of length h. For RK4 that is f. If the
/// length is given, it is of (x, u).
Graph step_graph(const Robot& robot, std::optional<double> length = {});
/// The same for a long step. Its slopes leave out a little, which planning can do without.
Graph coarse_graph(const Robot& robot);
/// Of the positions: the input that holds them.
Graph holding_graph(const Robot& robot);
/// Of one unused input: each joint's armature, and then for each body its mass, three first
/// moments, and the inertias xx, yy, zz, xy, xz and yz about its origin.
Graph moments_graph(const Robot& robot);
/// The file's mechanism with these values.
Mechanism mechanism_at(const Robot& robot, VectorIn theta);

/// The options, with the file's ranges as the limits that they leave out.
Options with_ranges(Options options, const Robot& robot);

}  // namespace flexplore::detail
