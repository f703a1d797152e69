#pragma once

#include "cli/command.hpp"
#include "cli/materials.hpp"
#include "flexplore/robot_options.hpp"

namespace flexplore::cli {

/// The flag --model with those for a robot file, and the model that they name.
class ModelFlag {
 public:
  /// The flags of a job, with this one first. A robot file needs no --states or --inputs, so where
  /// the job requires them, their values go straight to the model.
  std::vector<Flag> before(std::vector<Flag> others, const std::string& help,
                           const std::string& name = "--model");
  [[nodiscard]] Materials materials() const;

 private:
  [[nodiscard]] Model open(ModelOptions options) const;
  [[nodiscard]] bool is_built_in() const;

  std::string name_;
  RobotOptions robot_;
  bool takes_sizes_ = false;
  std::optional<int> states_, inputs_;
};

constexpr const char* kModelFile =
    "A TorchScript or .pt2 file (load only trusted ones), or a robot's MJCF or URDF file";
constexpr const char* kModelOrNetwork =
    "A TorchScript or .pt2 file (load only trusted ones), a robot's MJCF or URDF file, or network "
    "or linear for a built-in model";

}  // namespace flexplore::cli
