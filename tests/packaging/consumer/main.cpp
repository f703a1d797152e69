// The README's first example on a small plant, followed by each kind of result that crosses the
// library's boundary. With -march=native, Eigen here aligns and frees unlike Eigen in the library.

#include <cmath>
#include <flexplore/flexplore.hpp>
#include <iostream>

struct MyDynamics : torch::nn::Module {
  torch::nn::Linear layer = register_module("layer", torch::nn::Linear(5, 4));
  torch::Tensor forward(const torch::Tensor& z) { return layer(z); }
};

/// Four first-order lags in a row: dx_0 = u - x_0, and dx_i = x_(i-1) - x_i.
struct Rig {
  Eigen::VectorXd state = Eigen::VectorXd::Zero(4);

  static Eigen::VectorXd rate(const Eigen::VectorXd& x, double u) {
    return Eigen::Vector4d(u, x[0], x[1], x[2]) - x;
  }
  Eigen::VectorXd apply(const Eigen::VectorXd& u) { return state += 0.02 * rate(state, u[0]); }
};

int main() {
  torch::manual_seed(0);
  Rig rig;
  Eigen::VectorXd x = rig.state;

  auto net = std::make_shared<MyDynamics>();
  flexplore::Explorer explorer(flexplore::Model(net, {.states = 4, .inputs = 1}),
                               {.dt = 0.02, .gamma = 10.0});
  for (int t = 0; t < 1000; ++t) {
    const auto& u = explorer.step(x);
    x = rig.apply(u);
  }
  std::cout << "input_gain " << net->layer->weight[0][4].item<double>() << '\n';

  const flexplore::Model& model = explorer.model();
  const Eigen::VectorXd u = Eigen::VectorXd::Ones(1);
  const Eigen::VectorXd rate = model.rate(x, u);
  const Eigen::VectorXd theta = model.parameters();
  std::cout << "rate_error " << (rate - Rig::rate(x, 1)).norm() << '\n'
            << "parameters " << theta.size() << '\n'
            << "estimates " << explorer.estimates().size() << '\n'
            << "deviations " << explorer.predictive_std(x, u).size() << '\n'
            << "compiled " << (model.engine() == flexplore::Engine::compiled) << '\n';
  explorer.restore(explorer.checkpoint());
  try {
    explorer.step(u);
  } catch (const flexplore::BadInput&) {
    std::cout << "caught 1\n";
  }
}
