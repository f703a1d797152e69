#pragma once

#include "robot/robot.hpp"

namespace flexplore::detail {

/// The robot's text with the values of `wanted`, for a file at `target`. MuJoCo has read it, and
/// has found those values. Throws BadInput if they have no place in it.
std::string written(const Robot& robot, const MujocoParser& parser, const Mechanism& wanted,
                    const std::string& note, const std::filesystem::path& target);

/// The note that `written` has left in a text, or nothing.
std::string timing_in(const RobotText& robot);

}  // namespace flexplore::detail
