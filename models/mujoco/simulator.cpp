#include "mujoco/simulator.hpp"

#include <fmt/core.h>
#include <mujoco/mujoco.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <mutex>
#include <stdexcept>

#include "support/require.hpp"

namespace flexplore::systems {
namespace {

using detail::require;

constexpr int kMostJoints = 100;
constexpr int kMostActuators = 100;
constexpr int kMostSubsteps = 10'000;

struct MujocoError : std::runtime_error {
  using std::runtime_error::runtime_error;
};

/// Makes a call into MuJoCo, and turns its error into one that names the file.
template <class Call>
auto guarded(const std::string& file, const Call& call) {
  try {
    return call();
  } catch (const MujocoError& error) {
    detail::refuse("{}: MuJoCo stopped: {}", file, error.what());
  }
}

/// By default MuJoCo prints, writes a log file and, after an error, waits for a key and exits.
/// Warnings are counted in mjData, where advance() reads them.
void take_over_messages() {
  mju_user_error = [](const char* message) { throw MujocoError(message); };
  mju_user_warning = [](const char* /*message*/) {};
}

/// MuJoCo's message on one line.
std::string tidied(std::string message) {
  message.erase(message.find_last_not_of(" \n") + 1);
  for (auto at = message.find('\n'); at != std::string::npos; at = message.find('\n', at)) {
    const auto length = message.find_first_not_of('\n', at) - at;
    message.replace(at, length, at > 0 && message[at - 1] == ':' ? " " : "; ");
  }
  return message;
}

mjModel* compile(const std::filesystem::path& file, std::string_view mjcf) {
  static std::once_flag once;
  std::call_once(once, take_over_messages);
  static std::mutex parser;  // MuJoCo keeps the last parsed file in a global
  const std::scoped_lock lock(parser);

  require(!mjcf.empty(), "{}: the file is empty; expected MJCF", file.string());
  require(file.string().size() < mjMAXVFSNAME, "{}: the path is too long for MuJoCo",
          file.string());
  const auto storage = std::make_unique<mjVFS>();
  const std::unique_ptr<mjVFS, void (*)(mjVFS*)> files(storage.get(), mj_deleteVFS);
  mj_defaultVFS(files.get());
  mj_makeEmptyFileVFS(files.get(), file.c_str(), static_cast<int>(mjcf.size()));
  std::ranges::copy(mjcf, static_cast<char*>(files->filedata[0]));
  std::array<char, 1000> error{};
  mjModel* model = guarded(file.string(), [&] {
    return mj_loadXML(file.c_str(), files.get(), error.data(), error.size());
  });
  mj_freeLastXML();
  require(model != nullptr, "{}: MuJoCo {} cannot load it: {}", file.string(), mj_versionString(),
          tidied(error.data()));
  return model;
}

std::string name_of(const mjModel& model, mjtObj type, const char* kind, int index) {
  const char* name = mj_id2name(&model, type, index);
  return name != nullptr && *name != '\0' ? name : fmt::format("{}{}", kind, index);
}

/// The two world axes that a drawing shows: those across the first hinge, or else x and z.
std::array<int, 2> drawing_axes(const mjModel& model, const mjData& data) {
  for (int j = 0; j < model.njnt; ++j) {
    if (model.jnt_type[j] != mjJNT_HINGE) continue;
    int along = 0;
    Eigen::Vector3d::Map(data.xaxis + 3 * j).cwiseAbs().maxCoeff(&along);
    return {along == 0 ? 1 : 0, along == 2 ? 1 : 2};
  }
  return {0, 2};
}

}  // namespace

Simulator::Simulator(const std::filesystem::path& file, std::string_view mjcf)
    : name_(file.string()),
      model_(compile(file, mjcf), mj_deleteModel),
      data_(nullptr, mj_deleteData) {
  describe_joints();
  describe_actuators();
  describe_timing();
  data_.reset(guarded(name_, [&] { return mj_makeData(model_.get()); }));
  require(data_ != nullptr, "{}: MuJoCo cannot allocate the sizes that it asks for", name_);
}

void Simulator::describe_joints() {
  const mjModel& m = *model_;
  require(m.njnt >= 1 && m.njnt <= kMostJoints, "{}: it has {} joints; expected 1 to {}", name_,
          m.njnt, kMostJoints);
  for (int j = 0; j < m.njnt; ++j) {
    Mechanism::Joint joint{.name = name_of(m, mjOBJ_JOINT, "joint", j),
                           .hinge = m.jnt_type[j] == mjJNT_HINGE};
    require(joint.hinge || m.jnt_type[j] == mjJNT_SLIDE,
            "{}: joint '{}' is a {} joint; only hinge and slide joints are supported, because a "
            "quaternion is not a vector with a rate",
            name_, joint.name, m.jnt_type[j] == mjJNT_FREE ? "free" : "ball");
    if (m.jnt_limited[j] != 0) {
      joint.lower = m.jnt_range[2 * j];
      joint.upper = m.jnt_range[2 * j + 1];
    }
    mechanism_.joints.push_back(joint);
  }
}

void Simulator::describe_actuators() {
  const mjModel& m = *model_;
  require(m.nu >= 1 && m.nu <= kMostActuators,
          "{}: it has {} actuators; expected 1 to {}, such as <motor joint=\"...\"/>", name_, m.nu,
          kMostActuators);
  for (int i = 0; i < m.nu; ++i) {
    Mechanism::Actuator actuator{.name = name_of(m, mjOBJ_ACTUATOR, "u", i)};
    require(m.actuator_dyntype[i] == mjDYN_NONE,
            "{}: actuator '{}' has a state of its own (dyntype), which the joints do not show; use "
            "a motor, position or velocity actuator",
            name_, actuator.name);
    const double* range = m.actuator_ctrlrange + 2 * i;
    require(std::isfinite(range[1] - range[0]), "{}: actuator '{}' needs a finite ctrlrange", name_,
            actuator.name);
    if (range[0] < range[1]) {
      actuator.lower = range[0];
      actuator.upper = range[1];
    }
    mechanism_.actuators.push_back(actuator);
  }
}

void Simulator::describe_timing() {
  const mjModel& m = *model_;
  const int custom = mj_name2id(&m, mjOBJ_NUMERIC, "control_timestep");
  const double wanted = custom < 0 ? 0.02 : m.numeric_data[m.numeric_adr[custom]];
  detail::require_positive(name_ + ": timestep", m.opt.timestep);
  detail::require_positive(name_ + ": control_timestep", wanted);
  require(wanted / m.opt.timestep <= kMostSubsteps,
          "{}: a control step of {} s takes more than {} time steps of {} s; add <custom><numeric "
          "name=\"control_timestep\" data=\"...\"/></custom> with a shorter one",
          name_, wanted, kMostSubsteps, m.opt.timestep);
  substeps_ = std::max(1, static_cast<int>(std::lround(wanted / m.opt.timestep)));
  mechanism_.dt = substeps_ * m.opt.timestep;
  // The other integrators move each position by the velocity at the end of the time step.
  mechanism_.lead = m.opt.integrator == mjINT_RK4 ? 0.5 : 0.5 + 0.5 / substeps_;
}

std::string Simulator::compiled() const {
  std::string bytes(mj_sizeModel(model_.get()), '\0');
  guarded(name_, [&] {
    mj_saveModel(model_.get(), nullptr, bytes.data(), static_cast<int>(bytes.size()));
  });
  return bytes;
}

Vector Simulator::start() const {
  const mjModel& m = *model_;
  Vector x(mechanism_.states());
  for (int j = 0; j < m.njnt; ++j) {
    x[2 * j] = m.nkey > 0 ? m.key_qpos[j] : m.qpos0[j];
    x[2 * j + 1] = m.nkey > 0 ? m.key_qvel[j] : 0;
  }
  return x;
}

void Simulator::place(VectorIn x) const {
  detail::require_finite("x", x, mechanism_.states());
  for (int j = 0; j < model_->njnt; ++j) {
    data_->qpos[j] = x[2 * j];
    data_->qvel[j] = x[2 * j + 1];
    data_->qacc_warmstart[j] = 0;  // so that a step does not depend on the one before
  }
  for (mjWarningStat& warning : data_->warning) warning.number = 0;
}

Simulator::Step Simulator::advance(VectorIn x, VectorIn u) {
  detail::require_finite("u", u, mechanism_.inputs());
  place(x);
  Step step{.next = x};
  for (int k = 0; k < substeps_; ++k) {
    std::copy_n(u.data(), u.size(), data_->ctrl);
    guarded(name_, [&] { mj_step(model_.get(), data_.get()); });
    step.constrained = step.constrained || data_->nefc > 0;
    mj_checkPos(model_.get(), data_.get());
    mj_checkVel(model_.get(), data_.get());
    // After most warnings MuJoCo silently goes on from the default pose.
    for (int kind = 0; kind < mjNWARNING; ++kind) {
      if (data_->warning[kind].number == 0) continue;
      detail::refuse("{}: the simulation failed: {}", name_,
                     mju_warningText(kind, data_->warning[kind].lastinfo));
    }
  }
  for (int j = 0; j < model_->njnt; ++j) {
    step.next[2 * j] = data_->qpos[j];
    step.next[2 * j + 1] = data_->qvel[j];
  }
  return step;
}

Vector Simulator::advance_past_stops(VectorIn x, VectorIn u) {
  const auto restore = [flags = model_->opt.disableflags](mjOption* option) {
    option->disableflags = flags;
  };
  const std::unique_ptr<mjOption, decltype(restore)> option(&model_->opt, restore);
  option->disableflags |= mjDSBL_LIMIT;
  return advance(x, u).next;
}

bool Simulator::is_free_pose(VectorIn x) const {
  place(x);
  guarded(name_, [&] { mj_fwdPosition(model_.get(), data_.get()); });
  return model_->neq == 0 && data_->ncon == 0;
}

std::vector<Shape> Simulator::draw(VectorIn x) const {
  const mjModel& m = *model_;
  place(start());
  mj_kinematics(&m, data_.get());
  const std::array<int, 2> axes = drawing_axes(m, *data_);
  place(x);
  mj_kinematics(&m, data_.get());

  std::vector<Shape> shapes;
  for (int g = 0; g < m.ngeom; ++g) {
    const Eigen::Vector3d centre(data_->geom_xpos + 3 * g);
    const Eigen::Matrix<double, 3, 3, Eigen::RowMajor> turn(data_->geom_xmat + 9 * g);
    // Each column goes from the centre to the middle of a face.
    const Eigen::Matrix3d half = turn * Eigen::Vector3d(m.geom_size + 3 * g).asDiagonal();
    const auto add = [&](Shape::Kind kind, const Eigen::Vector3d& from, const Eigen::Vector3d& to) {
      shapes.push_back({kind, (centre + from)[axes[0]], (centre + from)[axes[1]],
                        (centre + to)[axes[0]], (centre + to)[axes[1]],
                        m.body_weldid[m.geom_bodyid[g]] == 0});
    };
    const int type = m.geom_type[g];
    if (type == mjGEOM_CAPSULE || type == mjGEOM_CYLINDER) {
      const Eigen::Vector3d end = turn.col(2) * m.geom_size[3 * g + 1];
      add(Shape::Kind::line, -end, end);
    } else if (type == mjGEOM_BOX && turn.cwiseAbs().sum() < 3 + 1e-9) {  // square to the axes
      add(Shape::Kind::box, -half.cwiseAbs().rowwise().sum(), half.cwiseAbs().rowwise().sum());
    } else if (type == mjGEOM_BOX) {
      int longest = 0;
      half.colwise().norm().maxCoeff(&longest);
      add(Shape::Kind::line, -half.col(longest), half.col(longest));
    } else if (type != mjGEOM_PLANE && type != mjGEOM_HFIELD) {
      add(Shape::Kind::circle, {0, 0, 0}, m.geom_rbound[g] * Eigen::Vector3d::Unit(axes[0]));
    }
  }
  return shapes;
}

}  // namespace flexplore::systems
