#pragma once

#include <filesystem>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "mujoco/mechanism.hpp"
#include "systems/system.hpp"

struct mjModel_;  // NOLINT(readability-identifier-naming)
struct mjData_;   // NOLINT(readability-identifier-naming)

namespace flexplore::systems {

/// One MJCF model in MuJoCo, as a function from a state and an input to the next state.
/// Whatever MuJoCo objects to becomes BadInput. Use one object from one thread at a time.
class Simulator {
 public:
  struct Step {
    Vector next;
    bool constrained = false;  ///< an end stop, a contact or another constraint acted
  };

  /// Reads `mjcf` as the text of `file`, which names it in messages and locates its includes.
  Simulator(const std::filesystem::path& file, std::string_view mjcf);
  static Simulator from_file(const std::filesystem::path& file);

  [[nodiscard]] const mjModel_& model() const { return *model_; }
  /// Its dt is the custom numeric "control_timestep" or else 0.02 s, rounded to whole time steps.
  [[nodiscard]] const Mechanism& mechanism() const { return mechanism_; }
  /// The model in MuJoCo's binary format, with all that came from included files and meshes.
  [[nodiscard]] std::string compiled() const;
  /// The first keyframe, or else the default pose at rest.
  [[nodiscard]] Vector start() const;

  /// MuJoCo's joints stick. After this, their friction is frictionloss tanh(velocity / slip_speed).
  void smooth_friction(double slip_speed);

  /// Holds u for dt.
  Step advance(VectorIn x, VectorIn u);
  /// The same as if no joint had end stops.
  Vector advance_past_stops(VectorIn x, VectorIn u);

  /// False if bodies overlap at x, or if equality constraints tie the joints together.
  [[nodiscard]] bool is_free_pose(VectorIn x) const;
  /// The geoms, seen along the first hinge's axis.
  [[nodiscard]] std::vector<Shape> draw(VectorIn x) const;

 private:
  void describe_joints();
  void describe_actuators();
  void describe_timing();
  void find_periodic_joints();
  void apply_friction(Vector& last_velocity);
  void place(VectorIn x) const;

  std::string name_;
  std::unique_ptr<mjModel_, void (*)(mjModel_*)> model_;
  std::unique_ptr<mjData_, void (*)(mjData_*)> data_;
  Mechanism mechanism_;
  int substeps_ = 1;
  double slip_speed_ = 0;  ///< 0 if friction is left to MuJoCo
};

}  // namespace flexplore::systems
