#include "speed/arms.hpp"

#include "flexplore/modules/serial_chain.hpp"

namespace flexplore::speed {
namespace {

class TwoLinks : public torch::nn::Module {
 public:
  explicit TwoLinks(bool solves)
      : solves_(solves),
        theta_(register_parameter(
            "theta", torch::tensor({1.7, 0.5, 0.4, 9.0, 3.0, 0.5, 0.5}, torch::kDouble))) {}

  [[nodiscard]] torch::Tensor forward(const torch::Tensor& z) const {
    const auto v = z.unbind(1);  // two angles, their speeds, and two torques
    const auto p = theta_.unbind();
    const torch::Tensor coupling = p[1] * v[1].cos();
    const torch::Tensor a = p[0] + 2 * coupling;
    const torch::Tensor b = p[2] + coupling;
    const torch::Tensor c = p[2].expand_as(a);
    const torch::Tensor whirl = p[1] * v[1].sin();
    const torch::Tensor weight = p[4] * (v[0] + v[1]).sin();
    const torch::Tensor f =
        v[4] + whirl * v[3] * (2 * v[2] + v[3]) - p[3] * v[0].sin() - weight - p[5] * v[2];
    const torch::Tensor g = v[5] - whirl * v[2] * v[2] - weight - p[6] * v[3];
    const torch::Tensor accelerations =
        solves_ ? torch::linalg_solve(torch::stack({a, b, b, c}, 1).view({-1, 2, 2}),
                                      torch::stack({f, g}, 1))
                : torch::stack({c * f - b * g, a * g - b * f}, 1) / (a * c - b * b).unsqueeze(1);
    return torch::cat({z.slice(1, 2, 4), accelerations}, 1);
  }

 private:
  bool solves_;
  torch::Tensor theta_;
};

}  // namespace

Model two_links(bool solves) {
  return {std::make_shared<TwoLinks>(solves), {4, 2, Engine::compiled}};
}

Model serial_arm(int joints, Engine engine) {
  std::vector<modules::Link> links;
  for (int i = 0; i < joints; ++i) {
    const double bends = i % 2;
    links.push_back({.position = {0.03, 0, -0.2},
                     .axis = {0, bends, 1 - bends},
                     .armature = 0.1,
                     .mass = 3 - 0.2 * i,
                     .center = {0.01, 0.02, -0.1},
                     .inertia = {0.02, 0.02, 0.01},
                     .damping = 0.5,
                     .friction = 0.1});
  }
  return {std::make_shared<modules::SerialChain>(links), {2 * joints, joints, engine}};
}

}  // namespace flexplore::speed
