#include "mujoco/plant.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>

#include "mujoco/bodies.hpp"
#include "mujoco/mechanism_models.hpp"
#include "mujoco/mujoco_system.hpp"

namespace flexplore::systems {
namespace {

constexpr int kRecordedSteps = 50;

Simulator load(const std::string& name_or_file) {
  if (name_or_file == "dm-pendulum") return {name_or_file, kPendulumMjcf};
  if (name_or_file == "dm-cartpole") return {name_or_file, kCartpoleMjcf};
  return Simulator::from_file(name_or_file);
}

/// The start with each joint somewhere in its range, or the start itself if that pose is not free.
Vector random_pose(const Simulator& simulator, Generator& generator) {
  Vector x = simulator.start();
  for (int j = 0; const Mechanism::Joint& joint : simulator.mechanism().joints) {
    if (std::isfinite(joint.upper - joint.lower)) {
      x[2 * j] = generator.uniform(joint.lower, joint.upper);
    } else if (joint.hinge) {
      x[2 * j] += generator.uniform(-std::numbers::pi, std::numbers::pi);
    }
    ++j;
  }
  return simulator.is_free_pose(x) ? x : simulator.start();
}

/// The root mean square, or 1 for values that never move.
double usual_size(VectorIn values) {
  const double size = values.norm() / std::sqrt(values.size());
  return size > 1e-9 ? size : 1;
}

}  // namespace

MujocoPlant::MujocoPlant(const std::string& name_or_file, std::uint64_t seed)
    : body_(name_or_file == "dm-pendulum"   ? Body::pendulum
            : name_or_file == "dm-cartpole" ? Body::cartpole
                                            : Body::from_file),
      seed_(seed),
      generator_(seed, 20),
      simulator_(load(name_or_file)),
      mechanism_(simulator_.mechanism()) {
  Description& about = description_;
  about.name = std::filesystem::path(name_or_file).filename().string();
  about.error_meaning = "mean square over the accelerations, on 1000 held-out transitions";
  about.options.dt = mechanism_.dt;
  about.options.integrator = Integrator::euler;
  about.needs_euler =
      "its models and its score are of the mean rate over a whole period, which only euler turns "
      "into the next state";
  for (const Mechanism::Joint& joint : mechanism_.joints) {
    if (joint.periodic) {
      about.options.angles.push_back(static_cast<int>(about.states.size()));
    }
    about.states.push_back(joint.name);
    about.states.push_back(joint.name + "_velocity");
  }
  for (const Mechanism::Actuator& actuator : mechanism_.actuators) {
    about.inputs.push_back(actuator.name);
  }

  if (body_ == Body::pendulum) {
    sigma_ = 0.001;
    mechanism_.joints[0].velocity_unit = 4;
    mechanism_.joints[0].acceleration_unit = 10;
    about.options.gamma = 1;
    about.options.learner = learner::LeastSquares{};
    about.steps = 200;
    about.period = 1.42 / mechanism_.dt;
  } else if (body_ == Body::cartpole) {
    sigma_ = 0.05;
    episode_ = 100;
    mechanism_.joints[0].position_matters = false;
    for (Mechanism::Joint& joint : mechanism_.joints) {
      joint.velocity_unit = 8;
      joint.acceleration_unit = 10;
    }
    about.options.gamma = 1;
    about.options.learner = learner::Adam{.learning_rate = 0.03};
    // The rates have a noise of 0.05 / dt = 2.5, so this expects weights of about 0.4.
    about.options.regularization = 40;
    about.steps = 1000;
    about.period = 1.62 / mechanism_.dt;
    about.phase_plane = {2, 3};
  } else {
    measure_units();
    for (const Mechanism::Actuator& actuator : mechanism_.actuators) {
      about.options.limits.input_min.push_back(actuator.lower);
      about.options.limits.input_max.push_back(actuator.upper);
    }
    about.steps = 1000;
    about.period = 50;
  }
}

Model MujocoPlant::make_model(Engine engine) const {
  if (body_ == Body::pendulum) return make_linear_pendulum(mechanism_, engine);
  if (body_ == Body::cartpole) return make_affine_network(mechanism_, 8, 4, seed_, engine);
  const int width = std::min(32, 8 + 2 * mechanism_.states());
  return make_affine_network(mechanism_, width, 1, seed_, engine);
}

Vector MujocoPlant::noise() {
  return Vector::NullaryExpr(mechanism_.states(), [&] { return sigma_ * generator_.normal(); });
}

Simulator::Step MujocoPlant::sample(VectorIn x, VectorIn u) {
  Simulator::Step step = simulator_.advance(x, u);
  step.next += noise();
  return step;
}

Vector MujocoPlant::advance(VectorIn x, VectorIn u, int /*step*/) {
  const Simulator::Step step = simulator_.advance(x, u);
  const Vector disturbance = noise();
  stopped_.reset();
  if (!step.constrained || body_ == Body::from_file) return step.next + disturbance;
  stopped_ = step.next + disturbance;
  return simulator_.advance_past_stops(x, u) + disturbance;
}

bool MujocoPlant::confine(VectorOut x, int step) {
  if ((step + 1) % episode_ == 0) {
    x = start();
    return true;
  }
  if (stopped_) x = *stopped_;
  return stopped_.has_value();
}

/// Noise-free episodes from random poses, under random inputs held for 1 to 16 steps.
MujocoPlant::Transitions MujocoPlant::record(int episodes, Generator generator) {
  const int count = episodes * kRecordedSteps;
  Transitions recorded{Matrix(count, mechanism_.states() + mechanism_.inputs()),
                       Matrix(count, mechanism_.states())};
  Vector x;
  Vector u(mechanism_.inputs());
  for (int i = 0; i < count; ++i) {
    const int t = i % kRecordedSteps;
    if (t == 0) x = random_pose(simulator_, generator);
    if (t % (1 << (i / kRecordedSteps % 5)) == 0) {
      for (int k = 0; const Mechanism::Actuator& actuator : mechanism_.actuators) {
        u[k++] = generator.uniform(actuator.lower, actuator.upper);
      }
    }
    const Vector next = body_ == Body::from_file ? simulator_.advance(x, u).next
                                                 : simulator_.advance_past_stops(x, u);
    recorded.points.row(i) << x.transpose(), u.transpose();
    recorded.rates.row(i) = (next - x) / mechanism_.dt;
    x = next;
  }
  return recorded;
}

/// A file says nothing of how fast its machine moves, so a short recording sets the units.
void MujocoPlant::measure_units() {
  const Transitions probe = record(5, Generator(0, 22));
  for (int j = 0; Mechanism::Joint & joint : mechanism_.joints) {
    joint.position_unit = usual_size(probe.points.col(2 * j));
    joint.velocity_unit = usual_size(probe.points.col(2 * j + 1));
    joint.acceleration_unit = usual_size(probe.rates.col(2 * j + 1));
    ++j;
  }
}

double MujocoPlant::error(const Model& model, int /*step*/) {
  if (held_out_.points.size() == 0) held_out_ = record(20, Generator(0, 23));
  Matrix predicted(held_out_.rates.rows(), held_out_.rates.cols());
  model.predict(held_out_.points, predicted);
  const auto accelerations = Eigen::seq(1, Eigen::last, 2);
  return (predicted - held_out_.rates)(Eigen::all, accelerations).array().square().mean();
}

std::unique_ptr<System> make_mujoco_system(const std::string& name_or_file, std::uint64_t seed) {
  return std::make_unique<MujocoPlant>(name_or_file, seed);
}

}  // namespace flexplore::systems
