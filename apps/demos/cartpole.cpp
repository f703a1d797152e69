// Learns a cartpole with a network of your own, in 1000 samples.

#include <flexplore/flexplore.hpp>

#include "demos/demo.hpp"

namespace {

// 1. Write the model as an ordinary module, from z = (x, u) to dx/dt. Put in what you know: here,
// that positions change at their velocities, that the angle is periodic, and that the force acts
// linearly.
struct CartpoleDynamics : torch::nn::Module {
  torch::nn::Linear hidden = register_module("hidden", torch::nn::Linear(4, 8));
  torch::nn::Linear output = register_module("output", torch::nn::Linear(8, 4));

  torch::Tensor forward(const torch::Tensor& z) {
    const auto velocity = z.select(1, 1), angle = z.select(1, 2), spin = z.select(1, 3);
    const auto force = z.slice(1, 4, 5);
    const auto terms =
        output(hidden(torch::stack({velocity, angle.cos(), angle.sin(), spin}, 1)).tanh());
    const auto acceleration = terms.slice(1, 0, 2) + force * terms.slice(1, 2, 4);
    return torch::stack({velocity, acceleration.select(1, 0), spin, acceleration.select(1, 1)}, 1);
  }
};

// 2. Wrap it. The library records forward once, and then runs it without LibTorch's overhead.
flexplore::Model make_model() {
  torch::manual_seed(0);
  return {std::make_shared<CartpoleDynamics>(), {.states = 4, .inputs = 1}};
}

// 3. You own the loop. Each step learns from the last transition, and chooses the next input.
// Afterwards, the module holds the learned weights.
void explore(const flexplore::Model& model, const flexplore::PolicyChoice& policy, demo::Rig& rig,
             demo::Recorder& recorder) {
  flexplore::Explorer explorer(model, {.dt = 0.02,
                                       .gamma = 10,
                                       .policy = policy,
                                       .learner = flexplore::learner::Adam{.learning_rate = 0.1}});
  for (int t = 0; t <= 1000; ++t) {
    // This rig clips its velocities. The feedback says when it did, so the jump is not learned.
    const flexplore::Feedback feedback = rig.feedback();
    recorder.start_clock();
    const flexplore::Vector& u = explorer.step(rig.state(), feedback);
    recorder.record(rig.state(), u);
    rig.apply(u);
  }
}

}  // namespace

int main(int count, char** arguments) {
  return demo::run(count, arguments, {flexplore::systems::make_cartpole, make_model, explore});
}
