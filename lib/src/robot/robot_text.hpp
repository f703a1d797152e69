#pragma once

#include "flexplore/robot_options.hpp"

namespace flexplore::detail {

/// The text of a robot file, and where it lies, from which its meshes are found.
struct RobotText {
  /// Takes in the files that it includes. Throws BadInput unless it is MJCF or URDF.
  explicit RobotText(const std::filesystem::path& source);

  [[nodiscard]] bool is_urdf() const;
  /// The text for a file in another folder.
  [[nodiscard]] std::string moved_to(const std::filesystem::path& folder) const;
  /// Each link of a URDF file stays a body, and loses its shapes if it has an inertia of its own.
  [[nodiscard]] std::unique_ptr<MujocoFile> compile(const MujocoParser& parser) const;
  /// As MuJoCo writes it, with six digits, and with all that the text only describes written out.
  [[nodiscard]] RobotText as_mjcf(const MujocoParser& parser) const;

  std::filesystem::path file;
  std::string text;
};

}  // namespace flexplore::detail
