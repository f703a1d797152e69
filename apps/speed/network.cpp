#include "speed/network.hpp"

#include "flexplore/modules/mlp.hpp"

namespace flexplore::speed {
namespace {

struct CartpoleNetwork : torch::nn::Module {
  explicit CartpoleNetwork(std::uint64_t seed)
      : net(register_module("net",
                            std::make_shared<modules::Mlp>(std::vector{5, 16, 2}, modules::Scales{},
                                                           Generator(seed)))) {}

  [[nodiscard]] torch::Tensor forward(const torch::Tensor& z) const {
    const auto parts = z.unbind(1);
    const torch::Tensor &v = parts[1], &q = parts[2], &w = parts[3], &u = parts[4];
    const auto rates = net->forward(torch::stack({v, q.cos(), q.sin(), w, u}, 1)).unbind(1);
    return torch::stack({v, rates[0], w, rates[1]}, 1);
  }

  std::shared_ptr<modules::Mlp> net;
};

}  // namespace

Model cartpole_network(std::uint64_t seed) {
  return {std::make_shared<CartpoleNetwork>(seed), {4, 1, Engine::compiled}};
}

Model network(int states, int inputs, std::vector<int> hidden, std::uint64_t seed) {
  hidden.insert(hidden.begin(), states + inputs);
  hidden.push_back(states);
  return {std::make_shared<modules::Mlp>(hidden, modules::Scales{}, Generator(seed)),
          {states, inputs, Engine::compiled}};
}

}  // namespace flexplore::speed
