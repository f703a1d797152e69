#include "cli/model_flag.hpp"

#include "cli/progress.hpp"
#include "support/require.hpp"
#include "support/robot_file.hpp"

#ifdef FLEXPLORE_HAS_MUJOCO
#include "flexplore/robot.hpp"
#endif

namespace flexplore::cli {
namespace {

Model open_robot([[maybe_unused]] const std::string& file,
                 [[maybe_unused]] const RobotOptions& robot,
                 [[maybe_unused]] const ModelOptions& options) {
#ifdef FLEXPLORE_HAS_MUJOCO
  return detail::robot_model(detail::parse_with_mujoco, file, robot, options);
#else
  detail::refuse(
      "{}: a robot file needs MuJoCo; pip install mujoco, and build flexplore again with "
      "FLEXPLORE_PYTHON set to that Python",
      file);
#endif
}

}  // namespace

std::vector<Flag> ModelFlag::before(std::vector<Flag> others, const std::string& help,
                                    const std::string& name) {
  for (Flag& flag : others) {
    if (!flag.required || (flag.name != "--states" && flag.name != "--inputs")) continue;
    flag = {flag.name, flag.name == "--states" ? &states_ : &inputs_,
            flag.help + "; required, unless the model is a robot file"};
    takes_sizes_ = true;
  }
  others.insert(others.begin(), {name, &name_, help, true});
  others.push_back({"--learn", &robot_.learn,
                    "Of a robot file: servos, armature, friction, payload, inertia, or single "
                    "parameters (default: all but inertia)"});
  others.push_back({"--lock", &robot_.lock,
                    "Of a robot file: joints to hold still; coupled stands for all that a tendon "
                    "or an equality ties"});
  return others;
}

Model ModelFlag::open(ModelOptions options) const {
  const bool is_robot = detail::is_robot_file(name_);
  if (takes_sizes_) {
    detail::require(is_robot || (states_ && inputs_), "{} is required",
                    states_ ? "--inputs" : "--states");
    options.states = states_.value_or(0);
    options.inputs = inputs_.value_or(0);
  }
  if (is_robot) return open_robot(name_, {robot_.learn, robot_.lock, options.engine}, options);
  detail::require(robot_.learn.empty() && robot_.lock.empty(), "{} needs a robot file as the model",
                  robot_.learn.empty() ? "--lock" : "--learn");
  if (is_built_in()) return name_ == "linear" ? Model::linear(options) : Model::network(options);
  return {std::filesystem::path(name_), options};
}

/// A file of that name was a model before the built-in one was.
bool ModelFlag::is_built_in() const {
  return (name_ == "network" || name_ == "linear") && !std::filesystem::is_regular_file(name_);
}

Materials ModelFlag::materials() const {
  return {
      .open = [flag = *this](const ModelOptions& options) { return flag.open(options); },
      .takes_any_order = is_built_in(),
      .model_file = name_,
      .progress = [line = ProgressLine()](const std::string& text) mutable { line.show(text); }};
}

}  // namespace flexplore::cli
