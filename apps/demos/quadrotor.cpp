// Learns the one unknown term of a planar quadrotor, its drag, in 300 samples: first in free
// flight, and then while a controller keeps it hovering.

#include <flexplore/flexplore.hpp>
#include <flexplore/modules/mlp.hpp>

#include "demos/demo.hpp"

namespace {

// 1. Write the physics that you know, and leave the rest to a ready-made network. The state is
// (x, vx, y, vy, tilt, spin), and the input is the two thrusts. forward(x, u) serves as well as
// forward(z).
struct QuadrotorDynamics : torch::nn::Module {
  std::shared_ptr<flexplore::modules::Mlp> drag_net =
      register_module("drag", std::make_shared<flexplore::modules::Mlp>(std::vector{2, 8, 2}));

  [[nodiscard]] torch::Tensor forward(const torch::Tensor& x, const torch::Tensor& u) const {
    const auto vx = x.select(1, 1), vy = x.select(1, 3), tilt = x.select(1, 4);
    const auto drag = drag_net->forward(torch::stack({vx, vy}, 1));
    const auto lift = u.sum(1) / 2;
    const auto ax = drag.select(1, 0) - lift * tilt.sin();
    const auto ay = drag.select(1, 1) + lift * tilt.cos() - 1;
    const auto turn = (u.select(1, 0) - u.select(1, 1)) / 10;
    return torch::stack({vx, ax, vy, ay, x.select(1, 5), turn}, 1);
  }
};

// 2. Wrap it. Only two of the six rates depend on the weights, and the others cost nothing.
flexplore::Model make_model() {
  return {std::make_shared<QuadrotorDynamics>(), {.states = 6, .inputs = 2}};
}

// 3. Explore. gamma bounds the norm of the two thrusts together.
void explore(const flexplore::Model& model, const flexplore::PolicyChoice& policy, demo::Rig& rig,
             demo::Recorder& recorder) {
  flexplore::Explorer explorer(model, {.dt = 0.1, .gamma = 10, .policy = policy});
  for (int t = 0; t <= 300; ++t) {
    const flexplore::Feedback feedback = rig.feedback();
    recorder.start_clock();
    const flexplore::Vector& thrusts = explorer.step(rig.state(), feedback);
    recorder.record(rig.state(), thrusts);
    rig.apply(thrusts);
  }
}

// 4. Nobody lets go of a real quadrotor. Keep your own controller, and pass what it wants as
// `nominal`. gamma now bounds what is added to that, and the input bounds hold for the sum.
void hover(const flexplore::Model& model, demo::Rig& rig, demo::Recorder& recorder) {
  flexplore::Explorer explorer(
      model, {.dt = 0.1, .gamma = 1.5, .limits = {.input_min = {0, 0}, .input_max = {4, 4}}});
  for (int t = 0; t <= 300; ++t) {
    const flexplore::Vector& x = rig.state();
    const double lift = 1 - x[2] - 1.2 * x[3];
    const double turn = 5 * (0.1 * x[0] + 0.35 * x[1] - x[4]) - 6 * x[5];
    const flexplore::Vector wanted{{lift + turn, lift - turn}};
    recorder.start_clock();
    const flexplore::Vector& thrusts = explorer.step(x, {.nominal = wanted});
    recorder.record(x, thrusts);
    rig.apply(thrusts);
  }
}

}  // namespace

int main(int count, char** arguments) {
  return demo::run(count, arguments,
                   {flexplore::systems::make_quadrotor, make_model, explore, hover});
}
