#pragma once

// What a robot file needs besides MuJoCo's header. Include flexplore/robot.hpp to load one.

#include <filesystem>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "flexplore/model.hpp"

namespace flexplore {

struct RobotOptions {
  /// Any of servos, armature, friction, payload and inertia, and single parameters such as
  /// elbow_damping. By default those of the first four that the file has.
  std::vector<std::string> learn{};
  /// Joints that stay where the file starts them. "coupled" stands for all that a tendon or an
  /// equality ties, as in a gripper.
  std::vector<std::string> lock{};
  Engine engine = Engine::automatic;
};

namespace detail {

/// A file that MuJoCo has compiled. Its structs differ between versions, so they are read by name.
class MujocoFile {
 public:
  virtual ~MujocoFile() = default;

  /// A field of mjModel, of its options, or of mjData. Empty if this version has none.
  [[nodiscard]] virtual std::vector<double> numbers(const std::string& field) const = 0;
  /// Of a "body", "joint", "actuator", "tendon" or "equality". Empty if it has no name.
  [[nodiscard]] virtual std::string name(const std::string& kind, int index) const = 0;
  /// Runs mj_forward without constraints, and returns the mass matrix.
  virtual std::vector<double> forward(const std::vector<double>& positions,
                                      const std::vector<double>& speeds,
                                      const std::vector<double>& inputs) = 0;
  /// As MuJoCo writes it.
  [[nodiscard]] virtual std::string mjcf() const = 0;
};

/// Throws BadInput with MuJoCo's message.
using MujocoParser = std::function<std::unique_ptr<MujocoFile>(const std::filesystem::path&)>;

Model robot_model(const MujocoParser& parser, const std::filesystem::path& file,
                  const RobotOptions& options, ModelOptions sizes = {});

}  // namespace detail
}  // namespace flexplore
