#ifdef FLEXPLORE_HAS_MUJOCO

#include "payload/weighing.hpp"

#include <Eigen/LU>
#include <numeric>

#include "flexplore/modules/mjcf_arm.hpp"
#include "flexplore/robot.hpp"
#include "mujoco/simulator.hpp"
#include "support/intervals.hpp"
#include "support/require.hpp"
#include "support/robot_file.hpp"
#include "systems/arm_model.hpp"

namespace flexplore::payload {
namespace {

using modules::MjcfArm;

/// First guesses, which take nothing from the truth: a payload of this share of the arm's mass,
/// with this radius of gyration against its length, and frictions of this share of a motor's limit.
constexpr double kGuessedMass = 0.1, kGuessedRadius = 0.05, kGuessedFriction = 0.02;
/// The controller asks for a motor's all this far along the way to the nearer limit.
constexpr double kFullEffortAt = 0.8;
constexpr double kDampingRatio = 0.7;
/// Its fastest motion, in radians a step, which a sampled loop can still follow.
constexpr double kFastestLoop = 0.3;

MjcfArm read(const systems::Simulator& simulator, const Protocol& protocol) {
  try {
    return modules::read_arm(simulator.model(), protocol.body);
  } catch (const BadInput& error) {
    detail::refuse("{}: {}", protocol.file.string(), error.what());
  }
}

/// The simulator in the chain's terms: x = (q, dq/dt), and inputs from -1 to 1.
class ArmRig {
 public:
  explicit ArmRig(const Protocol& protocol)
      : simulator_(systems::Simulator::from_file(protocol.file)),
        truth(read(simulator_, protocol)),
        joints(static_cast<int>(truth.links.size())),
        strength(joints),
        x_(simulator_.start()) {
    if (!protocol.sticking) simulator_.smooth_friction(protocol.slip_speed);
    for (int j = 0; j < joints; ++j) {
      strength[j] = std::min(-truth.input_min[j], truth.input_max[j]);
      detail::require(strength[j] > 0 && std::isfinite(strength[j]),
                      "{}: the motor of joint '{}' needs a ctrlrange on both sides of 0",
                      protocol.file.string(), name(j));
      detail::require(x_[2 * j] > truth.state_min[j] && x_[2 * j] < truth.state_max[j],
                      "{}: joint '{}' starts at {}, not inside its range; add a keyframe",
                      protocol.file.string(), name(j), x_[2 * j]);
    }
  }

  [[nodiscard]] double dt() const { return simulator_.mechanism().dt; }
  [[nodiscard]] const std::string& name(int j) const {
    return simulator_.mechanism().joints[j].name;
  }
  [[nodiscard]] Vector state() const { return x_.reshaped(2, joints).transpose().reshaped(); }
  void apply(VectorIn u) { x_ = simulator_.advance(x_, u.cwiseProduct(strength)).next; }

 private:
  systems::Simulator simulator_;

 public:
  const MjcfArm truth;
  const int joints;
  Vector strength;  ///< the file's input for our 1

 private:
  Vector x_;
};

/// The arm as the learner knows it. Which joints have friction at all is taken from the file.
MjcfArm first_guess(const ArmRig& rig, double slip_speed) {
  MjcfArm arm = rig.truth;
  double mass = 0;
  double length = Eigen::Vector3d(arm.links.back().center.data()).norm();
  for (int j = 0; modules::Link & link : arm.links) {
    const double guess = kGuessedFriction * std::abs(link.gear) * rig.strength[j++];
    link.damping = link.damping > 0 ? guess : 0;
    link.friction = link.friction > 0 ? guess : 0;
    link.learn_inertia = false;
    mass += link.mass;
    length += Eigen::Vector3d(link.position.data()).norm();
  }
  const double inertia = kGuessedMass * mass * std::pow(kGuessedRadius * std::max(length, 0.1), 2);
  arm.options.payload = {kGuessedMass * mass, {}, {inertia, inertia, inertia}};
  arm.options.slip_speed = slip_speed;
  return arm;
}

/// A spring and a damper on each joint, and what holds the guessed arm in its first pose.
class Holder {
 public:
  Holder(const ArmRig& rig, const Model& guess) : pose_(rig.state().head(rig.joints)) {
    const int n = rig.joints;
    Vector z = Vector::Zero(3 * n);
    z.head(n) = pose_;
    Vector rate(2 * n);
    Matrix slopes(2 * n, n);
    guess.slopes(z, Matrix::Identity(3 * n, 3 * n).rightCols(n), rate, slopes);
    // The inputs that an acceleration takes. Its diagonal has each gear's sign.
    const Matrix inertia = slopes.bottomRows(n).inverse();
    hold_ = -inertia * rate.tail(n);
    spring_ = damper_ = Vector(n);
    for (int j = 0; j < n; ++j) {
      const double room = std::min(
          {pose_[j] - rig.truth.state_min[j], rig.truth.state_max[j] - pose_[j], std::numbers::pi});
      // With the other joints free, a joint is at its lightest.
      const double lightest = 1 / std::abs(slopes(n + j, j));
      const double fastest = kFastestLoop / rig.dt();
      const double spring = std::min(1 / (kFullEffortAt * room), lightest * fastest * fastest);
      const double damper = std::min(
          2 * kDampingRatio * std::sqrt(spring * std::abs(inertia(j, j))), 2 * lightest * fastest);
      spring_[j] = std::copysign(spring, inertia(j, j));
      damper_[j] = std::copysign(damper, inertia(j, j));
      detail::require(std::abs(hold_[j]) < 1, "the motor of joint '{}' cannot hold the first pose",
                      rig.name(j));
    }
  }

  [[nodiscard]] Vector input(const Vector& x) const {
    const auto n = pose_.size();
    return hold_ + spring_.cwiseProduct(pose_ - x.head(n)) - damper_.cwiseProduct(x.tail(n));
  }

 private:
  Vector pose_, hold_, spring_, damper_;
};

Options options_for(const ArmRig& rig, const Protocol& protocol) {
  const int n = rig.joints;
  Options options = protocol.options;
  options.dt = rig.dt();
  options.measured.resize(2 * n);
  std::iota(options.measured.begin(), options.measured.end(), 0);
  options.limits.input_min.assign(n, -1);
  options.limits.input_max.assign(n, 1);
  options.limits.state_min = rig.truth.state_min;
  options.limits.state_max = rig.truth.state_max;
  return options;
}

std::vector<Finding> findings_of(const ArmRig& rig, const MjcfArm& guess,
                                 const std::vector<ParameterEstimate>& estimates) {
  const auto estimate = [&](const std::string& name) {
    return estimates.at(std::ranges::find(estimates, name, &ParameterEstimate::name) -
                        estimates.begin());
  };
  std::vector<Finding> findings;
  const auto add_positive = [&](const std::string& name, const std::string& logarithm, double first,
                                double truth) {
    if (first == 0) return;
    const ParameterEstimate found = estimate(logarithm);
    const double value = first * std::exp(found.value);
    const double factor = std::exp(detail::kNormal95 * found.standard_error);
    findings.push_back(
        {name, value, value * found.standard_error, value / factor, value * factor, truth});
  };
  const modules::Payload& load = *rig.truth.options.payload;
  add_positive("payload.mass", "payload.log_mass", guess.options.payload->mass, load.mass);
  for (int k = 0; k < 3; ++k) {
    const ParameterEstimate found = estimate(fmt::format("payload.center[{}]", k));
    const double half = detail::kNormal95 * found.standard_error;
    findings.push_back({found.name, found.value, found.standard_error, found.value - half,
                        found.value + half, load.center.at(k)});
  }
  for (int j = 0; j < rig.joints; ++j) {
    add_positive(rig.name(j) + ".damping", fmt::format("link{}.log_damping", j),
                 guess.links[j].damping, rig.truth.links[j].damping);
    add_positive(rig.name(j) + ".friction", fmt::format("link{}.log_friction", j),
                 guess.links[j].friction, rig.truth.links[j].friction);
  }
  return findings;
}

/// The chain, which takes its inputs as shares of the motors' limits.
Model chain_of(const ArmRig& rig, const MjcfArm& guess) {
  std::vector<modules::Link> links = guess.links;
  for (int j = 0; j < rig.joints; ++j) links[j].gear *= rig.strength[j];
  return systems::make_arm_model(links, guess.options);
}

/// The file itself as the model, whose joints stick as MuJoCo's do. It starts from the same
/// guesses.
class StickingArm {
 public:
  StickingArm(const ArmRig& rig, const MjcfArm& guess, const Protocol& protocol) {
    std::vector<std::string> learn;
    std::vector<double> theta;
    const auto add = [&](const std::string& owner, const std::string& field, double first,
                         double truth) {
      if (truth == 0) return;
      learn.push_back(detail::identifier_of(owner) + "_" + field);
      rows_.push_back(
          {(owner == protocol.body ? "payload" : owner) + "." + field, 0, 0, 0, 0, truth});
      theta.push_back(first);
    };
    for (int j = 0; j < rig.joints; ++j) {
      add(rig.name(j), "damping", guess.links[j].damping, rig.truth.links[j].damping);
      add(rig.name(j), "friction", guess.links[j].friction, rig.truth.links[j].friction);
    }
    frictions_ = std::ssize(rows_);
    add(protocol.body, "mass", guess.options.payload->mass, rig.truth.options.payload->mass);
    learn.push_back(detail::identifier_of(protocol.body) + "_center");
    Model loaded = load_robot(protocol.file, {.learn = learn});
    for (int k = 0; k < 3; ++k) {
      const double truth = loaded.parameters()[std::ssize(theta)];
      rows_.push_back({fmt::format("payload.center[{}]", k), 0, 0, 0, 0, truth});
      theta.push_back(0);
    }
    loaded.set_parameters(Vector::Map(theta.data(), std::ssize(theta)));
    model = loaded;
  }

  [[nodiscard]] std::vector<Finding> findings(
      const std::vector<ParameterEstimate>& estimates) const {
    std::vector<Finding> rows = rows_;
    for (std::size_t i = 0; i < rows.size(); ++i) {
      const double value = estimates.at(i).value, error = estimates.at(i).standard_error;
      rows[i] = {rows[i].name,
                 value,
                 error,
                 value - detail::kNormal95 * error,
                 value + detail::kNormal95 * error,
                 rows[i].truth};
    }
    std::ranges::rotate(rows, rows.begin() + frictions_);
    return rows;
  }

  std::optional<Model> model;

 private:
  std::vector<Finding> rows_;  ///< in the order of theta
  std::ptrdiff_t frictions_ = 0;
};

}  // namespace

Weighing weigh(const Protocol& protocol) {
  detail::require_between("the number of steps", protocol.steps, 1, 1e7);
  detail::require_positive("the noise of the positions", protocol.position_noise);
  detail::require_positive("the noise of the speeds", protocol.speed_noise);
  ArmRig rig(protocol);
  const int n = rig.joints;
  const MjcfArm guess = first_guess(rig, protocol.slip_speed);
  const Model chain = chain_of(rig, guess);
  const Holder holder(rig, chain);
  Options options = options_for(rig, protocol);
  std::optional<StickingArm> sticking;
  Vector units = Vector::Ones(n);  // of the model's inputs, in a share of 1
  if (protocol.sticking) {
    sticking.emplace(rig, guess, protocol);
    units = rig.strength;
    options.gamma *= units.minCoeff();
    Vector::Map(options.limits.input_min.data(), n) = -units;
    Vector::Map(options.limits.input_max.data(), n) = units;
  }
  if (!options.integrator) options.integrator = sticking ? Integrator::mujoco : Integrator::rk4;
  Explorer explorer(sticking ? sticking->model.value() : chain, options);

  Generator generator(protocol.options.seed, 30);
  const Vector first = rig.state();
  double reach = 0;
  for (int t = 0;; ++t) {
    Vector x = rig.state();
    for (int j = 0; j < n; ++j) {
      const double limit = x[j] > first[j] ? rig.truth.state_max[j] : rig.truth.state_min[j];
      reach = std::max(reach, (x[j] - first[j]) / (limit - first[j]));
      x[j] += protocol.position_noise * generator.normal();
      x[n + j] += protocol.speed_noise * generator.normal();
    }
    const Vector nominal = holder.input(x).cwiseProduct(units);
    const Vector& u = explorer.step(x, {.nominal = nominal});
    if (t == protocol.steps) break;
    rig.apply(u.cwiseQuotient(units));
  }

  Assessment assessment = explorer.assess();
  return {sticking ? sticking->findings(assessment.estimates)
                   : findings_of(rig, guess, assessment.estimates),
          std::move(assessment.warnings), reach};
}

}  // namespace flexplore::payload

#endif
