#include "mujoco/simulator.hpp"

#include <fmt/format.h>
#include <mujoco/mujoco.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <mutex>
#include <numbers>
#include <span>
#include <sstream>
#include <stdexcept>

#include "support/files.hpp"
#include "support/lines.hpp"
#include "support/require.hpp"

namespace flexplore::systems {
namespace {

using detail::require;

constexpr std::uintmax_t kLargestFile = 64 << 20;
constexpr int kMostJoints = 100;
constexpr int kMostInputs = 100;
constexpr int kMostSubsteps = 10'000;
/// Above what the constraint solver leaves, as a share.
constexpr double kSameAcceleration = 1e-6;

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

/// Before 3.2, MuJoCo's files in memory are a table with names of a fixed length.
void add_file(mjVFS& files, const std::string& name, std::string_view text) {
#ifdef mjMAXVFSNAME
  require(name.size() < mjMAXVFSNAME, "{}: the path is too long for MuJoCo", name);
  mj_makeEmptyFileVFS(&files, name.c_str(), static_cast<int>(text.size()));
  std::ranges::copy(text, static_cast<char*>(files.filedata[0]));
#else
  mj_addBufferVFS(&files, name.c_str(), text.data(), static_cast<int>(text.size()));
#endif
}

mjModel* compile(const std::filesystem::path& file, std::string_view mjcf) {
  static std::once_flag once;
  std::call_once(once, take_over_messages);
  static std::mutex parser;  // MuJoCo keeps the last parsed file in a global
  const std::scoped_lock lock(parser);

  require(!mjcf.empty(), "{}: the file is empty; expected MJCF", file.string());
  // MuJoCo finds a file in memory by the last part of its name, which an included one may share.
  const std::string alias = file.string() + ".top.xml";
  const auto storage = std::make_unique<mjVFS>();
  const std::unique_ptr<mjVFS, void (*)(mjVFS*)> files(storage.get(), mj_deleteVFS);
  mj_defaultVFS(files.get());
  add_file(*files, alias, mjcf);
  std::array<char, 1000> error{};
  mjModel* model = guarded(file.string(), [&] {
    return mj_loadXML(alias.c_str(), files.get(), error.data(), error.size());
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

/// For each actuator, how many inputs it takes. Since 3.11 that need not be one.
template <class Compiled>
std::vector<int> input_counts(const Compiled& m) {
  if constexpr (requires { m.actuator_ctrlnum; }) {
    return {m.actuator_ctrlnum, m.actuator_ctrlnum + m.nactuator};
  } else {
    return std::vector<int>(m.nu, 1);
  }
}

/// What the model remembers beside its joints and activations, or null. Newer versions have more.
template <class Compiled>
const char* hidden_memory(const Compiled& m) {
  if constexpr (requires { m.npluginstate; }) {
    if (m.npluginstate > 0) return "a plugin";
  }
  if constexpr (requires { m.nplastic; }) {
    if (m.nplastic > 0) return "a spring that yields";
  }
  if constexpr (requires { m.actuator_delay; }) {
    const auto delays = std::span(m.actuator_delay, input_counts(m).size());
    if (std::ranges::any_of(delays, [](double delay) { return delay > 0; })) {
      return "an actuator with a delay";
    }
  }
  return nullptr;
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
  find_periodic_joints();
}

Simulator Simulator::from_file(const std::filesystem::path& file) {
  // MuJoCo reads only UTF-8, and Windows editors also save UTF-16.
  std::istringstream bytes(detail::read_file(file, kLargestFile));
  detail::Lines lines(bytes, file.string());
  std::string text;
  while (const auto line = lines.next()) text.append(*line).push_back('\n');
  return {file, text};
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
  const std::vector<int> counts = input_counts(m);
  require(m.nu >= 1 && m.nu <= kMostInputs,
          "{}: it has {} actuators with {} inputs; expected 1 to {} inputs, such as <motor "
          "joint=\"...\"/>",
          name_, counts.size(), m.nu, kMostInputs);
  const double* range = m.actuator_ctrlrange;
  for (int i = 0; i < std::ssize(counts); ++i) {
    const std::string name = name_of(m, mjOBJ_ACTUATOR, "u", i);
    require(m.actuator_dyntype[i] == mjDYN_NONE,
            "{}: actuator '{}' has a state of its own (dyntype), which the joints do not show; use "
            "a motor, position or velocity actuator",
            name_, name);
    for (int k = 0; k < counts[i]; ++k, range += 2) {
      Mechanism::Actuator input{.name = counts[i] == 1 ? name : fmt::format("{}_{}", name, k)};
      require(std::isfinite(range[1] - range[0]), "{}: actuator '{}' needs a finite ctrlrange",
              name_, name);
      if (range[0] < range[1]) {
        input.lower = range[0];
        input.upper = range[1];
      }
      mechanism_.actuators.push_back(input);
    }
  }
  if (const char* memory = hidden_memory(m)) {
    detail::refuse("{}: {} has a state of its own, which the joints do not show", name_, memory);
  }
}

/// A range, a spring, a servo or a tendon tells one turn of a hinge from the next.
void Simulator::find_periodic_joints() {
  const auto accelerations = [&](int joint, int turns) -> Vector {
    Vector x = start();
    x[2 * joint] += 2 * std::numbers::pi * turns;
    place(x);
    guarded(name_, [&] { mj_forward(model_.get(), data_.get()); });
    return Vector::Map(data_->qacc, model_->nv);
  };
  const Vector first = accelerations(0, 0);
  for (int j = 0; Mechanism::Joint & joint : mechanism_.joints) {
    const auto same_after = [&](int turns) {
      return (accelerations(j, turns) - first).norm() <= kSameAcceleration * (1 + first.norm());
    };
    joint.periodic = joint.hinge && std::isinf(joint.upper) && same_after(1) && same_after(-1);
    ++j;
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

void Simulator::smooth_friction(double slip_speed) {
  detail::require_positive("the slip speed", slip_speed);
  if ((model_->opt.disableflags & (mjDSBL_CONSTRAINT | mjDSBL_FRICTIONLOSS)) != 0) {
    std::fill_n(model_->dof_frictionloss, model_->nv, 0);
  }
  model_->opt.disableflags |= mjDSBL_FRICTIONLOSS;
  slip_speed_ = slip_speed;
}

/// The force is held for a time step, so it is that at the velocity expected in the middle.
void Simulator::apply_friction(Vector& last_velocity) {
  for (int j = 0; j < model_->nv; ++j) {
    const double middle = 1.5 * data_->qvel[j] - 0.5 * last_velocity[j];
    data_->qfrc_applied[j] = -model_->dof_frictionloss[j] * std::tanh(middle / slip_speed_);
    last_velocity[j] = data_->qvel[j];
  }
}

Simulator::Step Simulator::advance(VectorIn x, VectorIn u) {
  detail::require_finite("u", u, mechanism_.inputs());
  place(x);
  Step step{.next = x};
  Vector last_velocity = Vector::Map(data_->qvel, model_->nv);
  for (int k = 0; k < substeps_; ++k) {
    if (slip_speed_ > 0) apply_friction(last_velocity);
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
