#include "task/task.hpp"

#include <cmath>
#include <memory>

#include "mujoco/mechanism_models.hpp"
#include "mujoco/plant.hpp"
#include "support/require.hpp"

namespace flexplore::swingup {
namespace {

constexpr double kUpright = 0.2;  // rad

/// 100 (1 - cos q)^2 + 0.1 sin^2 q + 0.1 w^2 + 0.001 u^2.
void pendulum_residuals(VectorIn x, VectorIn u, VectorOut r) {
  r[0] = 10 * (1 - std::cos(x[0]));
  r[1] = std::sqrt(0.1) * std::sin(x[0]);
  r[2] = std::sqrt(0.1) * x[1];
  r[3] = std::sqrt(0.001) * u[0];
}

/// The same for the pole, plus 100 y^2 + 0.1 v^2 for the cart.
void cartpole_residuals(VectorIn x, VectorIn u, VectorOut r) {
  pendulum_residuals(x.tail(2), u, r);
  r[4] = 10 * x[0];
  r[5] = std::sqrt(0.1) * x[1];
}

}  // namespace

double Task::cost_at(VectorIn x, VectorIn u) const {
  Vector residuals(cost.terms);
  cost.residuals(x, u, residuals);
  return residuals.squaredNorm();
}

Pilot Task::pilot(const Model& model) const {
  return [controller = std::make_shared<Controller>(model, cost, control)](VectorIn x) {
    return controller->step(x);
  };
}

Attempt Task::attempt(systems::Simulator& simulator, const Pilot& pilot) const {
  Attempt result{.solved = true,
                 .points = Matrix(mechanism.states() + mechanism.inputs(), duration)};
  const int last_second = duration - static_cast<int>(std::ceil(1 / mechanism.dt));
  Vector x = simulator.start();
  for (int t = 0; t < duration; ++t) {
    const Vector u = pilot(x);
    result.points.col(t) << x, u;
    result.cost += cost_at(x, u) / duration;
    const systems::Simulator::Step step = simulator.advance(x, u);
    x = step.next;
    const bool upright = std::cos(x[x.size() - 2]) >= std::cos(kUpright);
    if (step.constrained || (t + 1 >= last_second && !upright)) result.solved = false;
  }
  return result;
}

Task make_task(const std::string& system, std::uint64_t seed) {
  detail::require(system == "dm-pendulum" || system == "dm-cartpole",
                  "'{}' has no swing-up task; choose dm-pendulum or dm-cartpole", system);
  const systems::MujocoPlant plant(system, seed);
  Task task{.mechanism = plant.mechanism(), .episode = plant.episode()};
  task.control = {.dt = task.mechanism.dt,
                  .input_min = {-1},
                  .input_max = {1},
                  .reserve = 0.2,
                  .iterations = 40,
                  .step_iterations = 3,
                  .tolerance = 1e-3,
                  .seed = seed};
  if (system == "dm-pendulum") {
    task.duration = 200;
    task.cost = {.terms = 4, .residuals = pendulum_residuals};
    task.control.horizon = 25;
    task.true_model = systems::make_true_pendulum;
  } else {
    task.duration = 250;
    task.cost = {.terms = 6, .residuals = cartpole_residuals};
    task.control.horizon = 60;
    task.true_model = systems::make_true_cartpole;
  }
  return task;
}

}  // namespace flexplore::swingup
