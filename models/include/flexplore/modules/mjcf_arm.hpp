#pragma once

// From a model that MuJoCo has loaded to the description of a SerialChain. A program that includes
// this links MuJoCo, 2.2 or later. The library does not.

#include <mujoco/mujoco.h>

#include <Eigen/Geometry>
#include <algorithm>
#include <cmath>
#include <memory>
#include <string>
#include <vector>

#include "flexplore/generator.hpp"
#include "flexplore/modules/link.hpp"
#include "flexplore/types.hpp"

namespace flexplore::modules {

/// SerialChain(arm.links, arm.options) moves as the file's arm does while it touches nothing.
struct MjcfArm {
  std::vector<Link> links;
  ChainOptions options;
  /// For Limits, and infinite where the file has none. The state is (q, dq/dt). Within the inputs'
  /// bounds, MuJoCo clips neither an input nor its force.
  std::vector<double> input_min, input_max, state_min, state_max;
};

namespace detail {

class ArmReader {
 public:
  explicit ArmReader(const mjModel& model)
      : m_(model), n_(static_cast<int>(model.njnt)), data_(mj_makeData(&model), mj_deleteData) {}

  MjcfArm read(const std::string& payload) {
    if (!data_) throw BadInput("MuJoCo cannot allocate the sizes that the model asks for");
    check_chain();
    const std::vector<bool> carried = bodies_of(payload);
    std::fill_n(data_->qpos, n_, 0);
    mj_kinematics(&m_, data_.get());

    arm_.options.gravity = {};
    if (!is_off(mjDSBL_GRAVITY)) std::copy_n(m_.opt.gravity, 3, arm_.options.gravity.begin());
    arm_.state_min.assign(2 * n_, -HUGE_VAL);
    arm_.state_max.assign(2 * n_, HUGE_VAL);
    for (int j = 0; j < n_; ++j) {
      add_link(j, weigh(j, carried, false));
      add_motor(m_, j);
    }
    if (!payload.empty()) arm_.options.payload = weigh(n_ - 1, carried, true);
    check_forces();
    return arm_;
  }

 private:
  using Rotation = Eigen::Matrix<double, 3, 3, Eigen::RowMajor>;

  [[nodiscard]] bool is_off(int flags) const { return (m_.opt.disableflags & flags) != 0; }

  [[nodiscard]] std::string named(const std::string& kind, mjtObj type, int index) const {
    const char* name = mj_id2name(&m_, type, index);
    return kind + " " +
           (name != nullptr && *name != '\0' ? "'" + std::string(name) + "'"
                                             : std::to_string(index));
  }
  [[nodiscard]] std::string joint(int j) const { return named("joint", mjOBJ_JOINT, j); }

  void check_chain() const {
    if (n_ == 0) throw BadInput("it has no joints; expected a serial arm");
    for (int j = 0; j < n_; ++j) {
      if (m_.jnt_type[j] != mjJNT_HINGE && m_.jnt_type[j] != mjJNT_SLIDE) {
        throw BadInput(joint(j) + " is a ball or free joint; a serial arm has hinges and slides, " +
                       "on a fixed base");
      }
      if (m_.dof_parentid[j] != j - 1) {
        throw BadInput(joint(j) + " is not carried by " + joint(j - 1) +
                       ", so this is not a serial arm; remove the joints of a gripper or of " +
                       "other machines");
      }
      if (j > 0 && m_.jnt_bodyid[j] == m_.jnt_bodyid[j - 1]) {
        throw BadInput(joint(j - 1) + " and " + joint(j) +
                       " share a body; give each a body with a mass");
      }
    }
    if (m_.neq > 0) throw BadInput("it has an equality constraint, which a serial arm has not");
    if (m_.ntendon > 0) throw BadInput("it has a tendon, which a serial arm has not");
    if (m_.nu != n_) {
      throw BadInput("it has " + std::to_string(n_) + " joints and " + std::to_string(m_.nu) +
                     " inputs; expected one <motor> for each joint");
    }
  }

  /// Marks the body of that name, and those inside it.
  [[nodiscard]] std::vector<bool> bodies_of(const std::string& payload) const {
    std::vector<bool> marked(m_.nbody);
    if (payload.empty()) return marked;
    const int top = mj_name2id(&m_, mjOBJ_BODY, payload.c_str());
    const int last = m_.jnt_bodyid[n_ - 1];
    if (top < 0 || top == last || m_.body_weldid[top] != last) {
      throw BadInput("expected a body named '" + payload + "', without a joint, inside that of " +
                     joint(n_ - 1));
    }
    for (int b = top; b < m_.nbody; ++b) marked[b] = b == top || marked[m_.body_parentid[b]];
    return marked;
  }

  /// Link j's frame in the world, with all joints at zero: its body's axes, at its joint.
  [[nodiscard]] Eigen::Isometry3d frame(int j) const {
    Eigen::Isometry3d pose = Eigen::Isometry3d::Identity();
    if (j < 0) return pose;
    const int body = m_.jnt_bodyid[j];
    pose.linear() = Rotation(data_->xmat + 9 * body);
    pose.translation() = Eigen::Vector3d(data_->xpos + 3 * body) +
                         pose.linear() * Eigen::Vector3d(m_.jnt_pos + 3 * j);
    return pose;
  }

  /// The bodies that are fixed to link j and have this mark, as one.
  [[nodiscard]] Payload weigh(int j, const std::vector<bool>& marks, bool mark) const {
    const Eigen::Isometry3d to_link = frame(j).inverse();
    const auto of_point = [](const Eigen::Vector3d& at) -> Eigen::Matrix3d {
      return at.squaredNorm() * Eigen::Matrix3d::Identity() - at * at.transpose();
    };
    double mass = 0;
    Eigen::Vector3d center = Eigen::Vector3d::Zero();
    Eigen::Matrix3d inertia = Eigen::Matrix3d::Zero();
    for (int b = 0; b < m_.nbody; ++b) {
      if (m_.body_weldid[b] != m_.jnt_bodyid[j] || marks[b] != mark) continue;
      const Eigen::Vector3d at = to_link * Eigen::Vector3d(data_->xipos + 3 * b);
      const Eigen::Matrix3d axes = to_link.linear() * Rotation(data_->ximat + 9 * b);
      mass += m_.body_mass[b];
      center += m_.body_mass[b] * at;
      inertia += axes * Eigen::Vector3d(m_.body_inertia + 3 * b).asDiagonal() * axes.transpose() +
                 m_.body_mass[b] * of_point(at);
    }
    if (!(mass > 0)) {
      throw BadInput((mark ? "the payload" : "the link of " + joint(j)) + " has no mass");
    }
    center /= mass;
    inertia -= mass * of_point(center);
    return {
        mass,
        {center[0], center[1], center[2]},
        {inertia(0, 0), inertia(1, 1), inertia(2, 2), inertia(0, 1), inertia(0, 2), inertia(1, 2)}};
  }

  void add_link(int j, const Payload& body) {
    const Eigen::Isometry3d pose = frame(j - 1).inverse() * frame(j);
    const Eigen::Quaterniond turn(pose.linear());
    const double* axis = m_.jnt_axis + 3 * j;
    const bool rubs = !is_off(mjDSBL_CONSTRAINT | mjDSBL_FRICTIONLOSS);
    arm_.links.push_back({.position = {pose(0, 3), pose(1, 3), pose(2, 3)},
                          .orientation = {turn.w(), turn.x(), turn.y(), turn.z()},
                          .axis = {axis[0], axis[1], axis[2]},
                          .slides = m_.jnt_type[j] == mjJNT_SLIDE,
                          .armature = m_.dof_armature[j],
                          .mass = body.mass,
                          .center = body.center,
                          .inertia = body.inertia,
                          .damping = m_.dof_damping[j],
                          .friction = rubs ? m_.dof_frictionloss[j] : 0});
    if (m_.jnt_limited[j] == 0) return;
    arm_.state_min[j] = m_.jnt_range[2 * j];
    arm_.state_max[j] = m_.jnt_range[2 * j + 1];
  }

  /// A template, because newer versions of MuJoCo have more fields.
  template <class Compiled>
  void add_motor(const Compiled& m, int j) {
    const std::string motor = named("actuator", mjOBJ_ACTUATOR, j);
    const bool on_joint =
        m.actuator_trntype[j] == mjTRN_JOINT || m.actuator_trntype[j] == mjTRN_JOINTINPARENT;
    if (!on_joint || m.actuator_trnid[2 * j] != j) {
      throw BadInput(motor + " does not drive " + joint(j) +
                     "; list one <motor> for each joint, in the order of the joints");
    }
    bool plain = m.actuator_dyntype[j] == mjDYN_NONE && m.actuator_gaintype[j] == mjGAIN_FIXED &&
                 m.actuator_biastype[j] == mjBIAS_NONE;
    if constexpr (requires { m.actuator_delay; }) plain = plain && m.actuator_delay[j] == 0;
    if (!plain) {
      throw BadInput(motor + " is a servo, or has dynamics or a delay; the chain's input is a " +
                     "torque, so use a plain <motor>");
    }
    if constexpr (requires { m.actuator_armature; }) {
      if (m.actuator_armature[j] != 0)
        throw BadInput(motor + " has armature; give it to the joint");
    }
    const double gain = m.actuator_gainprm[mjNGAIN * j];
    const double gear = arm_.links[j].gear = gain * m.actuator_gear[6 * j];
    double& low = arm_.input_min.emplace_back(-HUGE_VAL);
    double& high = arm_.input_max.emplace_back(HUGE_VAL);
    const auto limit = [&](bool limited, const double* ranges, double per_input) {
      if (!limited) return;
      low = std::max(low, std::min(ranges[2 * j] / per_input, ranges[2 * j + 1] / per_input));
      high = std::min(high, std::max(ranges[2 * j] / per_input, ranges[2 * j + 1] / per_input));
    };
    limit(m.actuator_ctrllimited[j], m.actuator_ctrlrange, 1);
    limit(m.actuator_forcelimited[j], m.actuator_forcerange, gain);
    if constexpr (requires { m.jnt_actfrcrange; }) {
      limit(m.jnt_actfrclimited[j], m.jnt_actfrcrange, gear);
    }
    if (gear == 0 || !(low < high)) {
      throw BadInput(motor + " cannot move its joint: its gear is 0, or its ranges do not overlap");
    }
  }

  /// MJCF has many more forces, and gains some with each version. So rather than look for each,
  /// hold MuJoCo's sums against the chain's.
  void check_forces() {
    constexpr int kStates = 4;
    Generator generator(0);
    const auto differ = [](double a, double b) {
      return !(std::abs(a - b) <= 1e-9 * (std::abs(a) + std::abs(b)));
    };
    for (int state = 0; state < kStates; ++state) {
      for (int j = 0; j < n_; ++j) {
        const auto within = [&](double low, double high) {
          return std::clamp(generator.uniform(-1, 1), low, high);
        };
        data_->qpos[j] = within(arm_.state_min[j], arm_.state_max[j]);
        data_->qvel[j] = generator.uniform(-1, 1);
        data_->ctrl[j] = within(arm_.input_min[j], arm_.input_max[j]);
      }
      mj_forward(&m_, data_.get());
      for (int j = 0; j < n_; ++j) {
        if (differ(data_->qfrc_passive[j], -arm_.links[j].damping * data_->qvel[j])) {
          throw BadInput(joint(j) + " feels a passive force other than its own linear damping, " +
                         "such as stiffness, gravcomp or a fluid; the chain has none");
        }
        if (differ(data_->qfrc_actuator[j], arm_.links[j].gear * data_->ctrl[j])) {
          throw BadInput("the drive of " + joint(j) + " is not its gear times its input; remove " +
                         "actuatorgravcomp, a plugin, or a flag that disables it");
        }
      }
    }
  }

  const mjModel& m_;
  int n_;
  std::unique_ptr<mjData, void (*)(mjData*)> data_;
  MjcfArm arm_;
};

}  // namespace detail

/// Reads one chain of hinges and slides on a fixed base, with a <motor> for each joint. A body
/// without a joint joins the link that carries it, except that the one named `payload`, if any,
/// becomes ChainOptions::payload. Contacts and end stops are left out, and `frictionloss` is
/// smoothed. Throws BadInput for any other machine or force.
inline MjcfArm read_arm(const mjModel& model, const std::string& payload = "") {
  return detail::ArmReader(model).read(payload);
}

}  // namespace flexplore::modules
