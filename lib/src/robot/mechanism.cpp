// Reads a mechanism out of MuJoCo's arrays.

#include "robot/mechanism.hpp"

#include <fmt/ranges.h>

#include <Eigen/Geometry>
#include <algorithm>
#include <map>
#include <set>

#include "flexplore/generator.hpp"
#include "robot/equations.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Matrix3d;
using Eigen::Vector3d;

// MuJoCo's enumerators, which have kept their numbers through its versions.
constexpr int kFreeJoint = 0, kBallJoint = 1, kSlideJoint = 2;
constexpr int kOnJointInParent = 1, kOnTendon = 3;
constexpr int kWeld = 1, kJointEquality = 2, kTendonEquality = 3, kSiteObject = 6;
constexpr int kWrapsJoint = 1, kWrapsSite = 3;
constexpr unsigned kNoConstraint = 1, kNoEquality = 2, kNoFriction = 4, kNoEulerDamping = 32768;
constexpr int kMostJoints = 100;
constexpr const char* kCoupled = "coupled";

/// Right angles must give exact zeros, which then cost nothing.
template <class Values>
Values without_dust(const Values& values) {
  constexpr double kDust = 1e-14;
  const Values whole = values.array().round();
  return ((values - whole).array().abs() < kDust).select(whole, values);
}

class MechanismReader {
 public:
  explicit MechanismReader(MujocoFile& file)
      : file_(file),
        joints_(count("jnt_type")),
        bodies_(count("body_mass")),
        actuators_(count("actuator_trntype")),
        links_(joints_, -1) {}

  Mechanism read(const std::vector<std::string>& lock) {
    find_locked(lock);
    check_joints();
    positions_ = field(count("key_qpos") > 0 ? "key_qpos" : "qpos0");
    positions_.resize(count("qpos0"));
    speeds_.resize(count("dof_armature"));
    inputs_.resize(count("actuator_ctrlrange") / 2);
    for (int j = 0; j < joints_; ++j) {
      if (!locked_.contains(j)) add_joint(j);
    }
    // Frames are measured with the free joints at their zero, and the locked ones where they stay.
    for (const Joint& joint : result_.joints) position(joint) = joint.zero;
    run();
    for (Joint& joint : result_.joints) place(joint);
    for (int b = 0; b < bodies_; ++b) add_body(b);
    for (int a = 0; a < actuators_; ++a) add_actuator(a);
    for (int j = 0; j < std::ssize(result_.joints) && actuators_ == 0; ++j)
      result_.actuators.push_back({result_.joints[j].name, -1, j});
    read_options();
    check_forces();
    return result_;
  }

 private:
  const std::vector<double>& field(const std::string& name) {
    const auto [entry, added] = fields_.try_emplace(name);
    if (added) entry->second = file_.numbers(name);
    return entry->second;
  }
  int count(const std::string& name) { return static_cast<int>(field(name).size()); }
  /// Zero if this version of MuJoCo has no such field.
  double number(const std::string& name, int index = 0) {
    return index < count(name) ? field(name).at(index) : 0;
  }
  int whole(const std::string& name, int index = 0) {
    return static_cast<int>(number(name, index));
  }
  Vector3d vector(const std::string& name, int index) {
    return Vector3d(&field(name).at(3 * index));
  }
  Range range(const std::string& limited, const std::string& ranges, int index) {
    if (number(limited, index) == 0) return {};
    return {number(ranges, 2 * index), number(ranges, 2 * index + 1)};
  }
  bool is_off(unsigned flags) {
    return (static_cast<unsigned>(whole("disableflags")) & flags) != 0;
  }
  double& position(const Joint& joint) { return positions_.at(whole("jnt_qposadr", joint.id)); }

  std::vector<double> run() {
    std::vector<double> mass = file_.forward(positions_, speeds_, inputs_);
    for (const char* name : {"xpos", "xmat", "xanchor", "xaxis", "qfrc_smooth"})
      fields_.erase(name);
    return mass;
  }

  [[nodiscard]] std::string name_of(const char* kind, int index) const {
    const std::string name = file_.name(kind, index);
    return name.empty() ? fmt::format("{}{}", kind, index) : name;
  }

  /// The joints by which one body can move against another.
  std::set<int> joints_between(int a, int b) {
    std::set<int> found;
    while (a != b) {
      int& deeper = a > b ? a : b;
      for (int k = 0; k < whole("body_jntnum", deeper); ++k)
        found.insert(whole("body_jntadr", deeper) + k);
      deeper = whole("body_parentid", deeper);
    }
    return found;
  }

  std::set<int> joints_of_tendon(int tendon) {
    std::set<int> found;
    const int first = whole("tendon_adr", tendon);
    for (int w = first, last_body = -1; w < first + whole("tendon_num", tendon); ++w) {
      const int type = whole("wrap_type", w), object = whole("wrap_objid", w);
      if (type == kWrapsJoint) found.insert(object);
      const int body = type < kWrapsSite
                           ? -1
                           : whole(type == kWrapsSite ? "site_bodyid" : "geom_bodyid", object);
      if (body >= 0 && last_body >= 0) found.merge(joints_between(body, last_body));
      last_body = body;
    }
    return found;
  }

  std::set<int> joints_of_equality(int index) {
    const int type = whole("eq_type", index);
    std::array ends{whole("eq_obj1id", index), whole("eq_obj2id", index)};
    if (type > kWeld) {
      std::set<int> found;
      for (const int end : ends) {
        if (end >= 0 && type == kJointEquality) found.insert(end);
        if (end >= 0 && type == kTendonEquality) found.merge(joints_of_tendon(end));
      }
      return found;
    }
    for (int& end : ends)
      end = whole("eq_objtype", index) == kSiteObject ? whole("site_bodyid", end) : end;
    return joints_between(ends[0], ends[1]);
  }

  void find_locked(const std::vector<std::string>& lock) {
    std::map<int, std::string> coupled;
    for (int t = 0; t < count("tendon_adr"); ++t) {
      for (const int j : joints_of_tendon(t)) coupled[j] = "the tendon " + name_of("tendon", t);
    }
    for (int e = 0; e < count("eq_type") && !is_off(kNoConstraint | kNoEquality); ++e) {
      if (number("eq_active0", e) + number("eq_active", e) == 0) continue;
      for (const int j : joints_of_equality(e))
        coupled[j] = "the equality " + name_of("equality", e);
    }
    std::vector<std::string> names;
    for (int j = 0; j < joints_; ++j) names.push_back(name_of("joint", j));
    for (const std::string& name : lock) {
      if (const auto found = std::ranges::find(names, name); found != names.end()) {
        locked_.insert(static_cast<int>(found - names.begin()));
        continue;
      }
      require(name == kCoupled, "{}: no joint is named {}; there are {}", option("lock"), name,
              fmt::join(names, ", "));
      for (const auto& entry : coupled) locked_.insert(entry.first);
    }
    for (const auto& [j, cause] : coupled) {
      require(locked_.contains(j),
              "the joint {} is tied by {}, which is not modelled; {} holds all such joints still",
              names[j], cause, option("lock", kCoupled));
    }
  }

  void check_joints() {
    const auto moving = joints_ - std::ssize(locked_);
    require(moving > 0, "it has no joint that can move");
    require(moving <= kMostJoints, "it has {} joints, and the most is {}", moving, kMostJoints);
    for (int j = 0; j < joints_; ++j) {
      if (locked_.contains(j)) continue;
      const std::string name = name_of("joint", j);
      require(whole("jnt_type", j) != kFreeJoint,
              "the body {} floats on the free joint {}, and a floating base is not modelled; {} "
              "holds it still",
              name_of("body", whole("jnt_bodyid", j)), name, option("lock", name));
      require(whole("jnt_type", j) != kBallJoint,
              "{} is a ball joint, and only hinges and slides are modelled; {} holds it still",
              name, option("lock", name));
    }
  }

  /// The link that carries this body, given the joints of it that come before `end`.
  int link_of(int body, int end) {
    for (; body > 0; body = whole("body_parentid", body)) {
      const int first = whole("body_jntadr", body);
      for (int j = std::min(first + whole("body_jntnum", body), end) - 1; j >= std::max(first, 0);
           --j) {
        if (links_[j] >= 0) return links_[j];
      }
    }
    return -1;
  }

  void add_joint(int j) {
    const int at = whole("jnt_qposadr", j), dof = whole("jnt_dofadr", j);
    const int body = whole("jnt_bodyid", j);
    const auto impedance = [&](int k) {
      return std::clamp(number("dof_solimp", 5 * dof + k), 1e-4, 0.9999);
    };
    const double time = number("dof_solref", 2 * dof);
    // MuJoCo allows no constraint to be faster than two of its steps.
    const double rate =
        time > 0 ? 2 / std::max(time, 2 * number("timestep")) : -number("dof_solref", 2 * dof + 1);
    result_.joints.push_back({.name = file_.name("joint", j),
                              .id = j,
                              .body = body,
                              .place = j - whole("body_jntadr", body),
                              .parent = link_of(body, j),
                              .slides = whole("jnt_type", j) == kSlideJoint,
                              .axes = Matrix3d::Identity(),
                              .origin = Vector3d::Zero(),
                              .zero = number("qpos0", at),
                              .start = positions_.at(at),
                              .range = range("jnt_limited", "jnt_range", j),
                              .force = range("jnt_actfrclimited", "jnt_actfrcrange", j),
                              .stiffness = number("jnt_stiffness", j),
                              .spring_rest = number("qpos_spring", at),
                              .armature = number("dof_armature", dof),
                              .damping = number("dof_damping", dof),
                              .friction = number("dof_frictionloss", dof),
                              .friction_rate = rate / impedance(1),
                              .friction_softness = 1 / impedance(0) - 1,
                              .drive_compensates = number("jnt_actgravcomp", j) != 0});
    links_[j] = static_cast<int>(result_.joints.size()) - 1;
  }

  Matrix3d body_axes(int body) { return Matrix3d(&field("xmat").at(9 * body)).transpose(); }

  /// In the world. Its other axes are as near to the body's own as they can be.
  Eigen::Isometry3d frame_of(int link) {
    Eigen::Isometry3d frame = Eigen::Isometry3d::Identity();
    if (link < 0) return frame;
    const Joint& joint = result_.joints[link];
    const Vector3d axis = vector("xaxis", joint.id);
    const Matrix3d own = body_axes(joint.body);
    Eigen::Index across = 0;
    (own.transpose() * axis).cwiseAbs().minCoeff(&across);
    const Vector3d side = axis.cross(own.col(across)).normalized();
    frame.linear() << side.cross(axis), side, axis;
    frame.translation() = vector("xanchor", joint.id);
    return frame;
  }

  void place(Joint& joint) {
    const Eigen::Isometry3d pose = frame_of(joint.parent).inverse() * frame_of(links_[joint.id]);
    joint.axes = without_dust<Matrix3d>(pose.linear());
    joint.origin = without_dust<Vector3d>(pose.translation());
  }

  void add_body(int b) {
    // An ideal rod or plate is on the edge of what is possible, so it gets a trace of thickness.
    constexpr double kThinnest = 1e-12;
    const int link = link_of(b, joints_);
    const Eigen::Isometry3d to_link = frame_of(link).inverse();
    const double mass = number("body_mass", b);
    const Vector3d moments = vector("body_inertia", b) / std::max(mass, 1e-300);
    const Vector3d spreads = (moments.sum() / 2 - moments.array()).max(kThinnest * moments.sum());
    const double* const turn = &field("body_iquat").at(4 * b);
    const Matrix3d principal = Eigen::Quaterniond(turn[0], turn[1], turn[2], turn[3]).matrix();
    result_.bodies.push_back(
        {.name = file_.name("body", b),
         .link = link,
         .axes = without_dust<Matrix3d>(to_link.linear() * body_axes(b)),
         .origin = without_dust<Vector3d>(to_link * vector("xpos", b)),
         .mass = mass,
         .center = vector("body_ipos", b),
         .root = without_dust(principal) *
                 (mass > 0 ? spreads : Vector3d::Zero()).cwiseSqrt().asDiagonal(),
         .compensation = number("body_gravcomp", b)});
  }

  void add_actuator(int a) {
    const int type = whole("actuator_trntype", a), target = whole("actuator_trnid", 2 * a);
    // The joints of any tendon are locked by now.
    if (type == kOnTendon || (type <= kOnJointInParent && locked_.contains(target))) return;
    const std::string name = name_of("actuator", a);
    require(type <= kOnJointInParent, "the actuator {} does not act on a joint", name);
    require(whole("actuator_dyntype", a) == 0 && number("actuator_delay", a) == 0,
            "the actuator {} has dynamics or a delay of its own, which are not modelled; take them "
            "out, and use {}",
            name, option("delay", "auto"));
    const int bias = whole("actuator_biastype", a);
    require(whole("actuator_gaintype", a) == 0 && bias <= 1,
            "the actuator {} is not a motor, a position servo or a velocity servo", name);
    const auto parameter = [&](const std::string& list, int k) {
      return number(list, count(list) / actuators_ * a + k);
    };
    const int output = count("actuator_outadr") > 0 ? whole("actuator_outadr", a) : a;
    input_places_.push_back(count("actuator_ctrladr") > 0 ? whole("actuator_ctrladr", a) : a);
    const Actuator& added = result_.actuators.emplace_back(
        Actuator{.name = file_.name("actuator", a),
                 .id = a,
                 .joint = links_[target],
                 .gear = number("actuator_gear", 6 * output),
                 .gain = parameter("actuator_gainprm", 0),
                 .bias = bias * parameter("actuator_biasprm", 0),
                 .kp = -bias * parameter("actuator_biasprm", 1),
                 .kv = -bias * parameter("actuator_biasprm", 2),
                 .input = range("actuator_ctrllimited", "actuator_ctrlrange", input_places_.back()),
                 .force = range("actuator_forcelimited", "actuator_forcerange", a)});
    require(added.gear * added.gain != 0, "the actuator {} has a gear or a gain of 0", name);
    Joint& joint = result_.joints[added.joint];
    joint.drive_armature += added.gear * added.gear * number("actuator_armature", a);
    joint.drive_damping += added.gear * added.gear * number("actuator_damping", a);
  }

  void read_options() {
    require(whole("integrator") <= static_cast<int>(Stepping::discrete),
            "its integrator is not one that flexplore knows; use implicitfast");
    require(!is_off(kNoConstraint | kNoFriction) ||
                std::ranges::all_of(result_.joints, [](const Joint& j) { return j.friction == 0; }),
            "a flag turns its frictionloss off; take out the flag or the frictionloss");
    result_.has_friction = !is_off(kNoConstraint | kNoFriction);
    result_.gravity = vector("gravity", 0);
    result_.timestep = number("timestep");
    require_positive("its timestep", result_.timestep);
    result_.stepping = static_cast<Stepping>(whole("integrator"));
    result_.damps_implicitly = !is_off(kNoEulerDamping);
    if (result_.stepping == Stepping::implicit)
      result_.notes.emplace_back(
          "the file's integrator is implicit, and the model takes the steps of implicitfast");
    if (result_.stepping == Stepping::discrete)
      result_.notes.emplace_back(
          "under the integrator discrete, a joint that sticks creeps a little otherwise than in "
          "MuJoCo");
    if (whole("noslip_iterations") > 0)
      result_.notes.emplace_back(
          "the model leaves out the file's noslip_iterations, so a joint that sticks creeps more "
          "than in MuJoCo");
  }

  /// MJCF has many more forces, and gains some with each version. So rather than look for each,
  /// hold MuJoCo's sums against ours. One flag can be told by its effect alone.
  void check_forces() {
    const std::string difference = find_difference();
    if (difference.empty()) return;
    result_.gravity.setZero();
    require(find_difference().empty(), "{}", difference);
  }

  std::string find_difference() {
    constexpr int kStates = 4;
    const auto n = std::ssize(result_.joints);
    const auto dof = [&](Eigen::Index j) { return whole("jnt_dofadr", result_.joints[j].id); };
    Generator generator(0);
    for (int state = 0; state < kStates; ++state) {
      Vector z = draw_point(result_, generator);
      for (Eigen::Index j = 0; j < n; ++j) {
        position(result_.joints[j]) = z[j];
        speeds_.at(dof(j)) = z[n + j];
      }
      for (Eigen::Index a = 0; a < z.size() - 2 * n; ++a)
        a < std::ssize(input_places_) ? inputs_.at(input_places_[a]) = z[2 * n + a]
                                      : z[2 * n + a] = 0;
      const std::vector<double> mass = run();
      const auto [our_mass, our_force] = mass_and_force(result_, z);
      const auto differ = [](double ours, double theirs, double size) {
        return !(std::abs(ours - theirs) <= 1e-9 * size);
      };
      for (Eigen::Index j = 0; j < n; ++j) {
        const std::string name = name_of("joint", result_.joints[j].id);
        if (differ(our_force[j], number("qfrc_smooth", dof(j)), our_force.norm())) {
          return fmt::format(
              "MuJoCo gives the joint {} a force that is not modelled, such as that of a fluid, a "
              "plugin or a polynomial spring, or a flag turns one off",
              name);
        }
        for (Eigen::Index k = 0; k < n; ++k) {
          if (differ(our_mass(j, k), mass.at(dof(j) * speeds_.size() + dof(k)), our_mass.norm()))
            return fmt::format("MuJoCo gives the joint {} an inertia that is not modelled", name);
        }
      }
    }
    return {};
  }

  MujocoFile& file_;
  std::map<std::string, std::vector<double>> fields_;
  int joints_, bodies_, actuators_;  ///< in the file
  std::set<int> locked_;
  std::vector<int> links_;  ///< of each of the file's joints, or -1
  std::vector<int> input_places_;
  std::vector<double> positions_, speeds_, inputs_;  ///< as MuJoCo has them
  Mechanism result_{};
};

}  // namespace

Mechanism read_mechanism(MujocoFile& file, const std::vector<std::string>& lock) {
  return MechanismReader(file).read(lock);
}

}  // namespace flexplore::detail
