#include "flexplore/modules/mlp.hpp"
#include "support/plants.hpp"

namespace test {
namespace {

using at::Tensor;

class Physics : public torch::nn::Module {
 public:
  Physics(const std::vector<double>& theta, Tensor (*equations)(const Tensor&, const Tensor&))
      : theta_(register_parameter("theta", torch::tensor(theta, torch::kDouble))),
        equations_(equations) {}

  [[nodiscard]] Tensor forward(const Tensor& z) const { return equations_(z, theta_); }

 private:
  Tensor theta_;
  Tensor (*equations_)(const Tensor& z, const Tensor& theta);
};

Model physics(int states, int inputs, const std::vector<double>& theta,
              Tensor (*equations)(const Tensor&, const Tensor&)) {
  return {std::make_shared<Physics>(theta, equations),
          {states, inputs, flexplore::Engine::compiled}};
}

}  // namespace

Model network(int states, int inputs, const std::vector<int>& hidden, std::uint64_t seed,
              flexplore::Engine engine, const std::vector<double>& input_scale,
              const std::vector<double>& output_scale) {
  std::vector<int> widths{states + inputs};
  widths.insert(widths.end(), hidden.begin(), hidden.end());
  widths.push_back(states);
  return {std::make_shared<flexplore::modules::Mlp>(
              widths, flexplore::modules::Scales{input_scale, output_scale},
              flexplore::Generator(seed)),
          {states, inputs, engine}};
}

Model matrix_model(const Matrix& theta) {
  const Matrix by_rows = theta.transpose();
  return physics(
      static_cast<int>(theta.rows()), static_cast<int>(theta.cols() - theta.rows()),
      {by_rows.data(), by_rows.data() + by_rows.size()},
      [](const Tensor& z, const Tensor& p) { return z.mm(p.view({-1, z.size(1)}).t()); });
}

Model transposed_matrix_model(flexplore::Engine engine) {
  struct Transposed : torch::nn::Module {
    [[nodiscard]] Tensor forward(const Tensor& z) const { return z.mm(theta.t()); }
    Tensor theta = register_parameter("theta", torch::ones({4, 2}, torch::kDouble).t());
  };
  return {std::make_shared<Transposed>(), {2, 2, engine}};
}

Model fragile(const std::vector<double>& theta, long* calls) {
  struct Fragile : Physics {
    using Physics::Physics;
    [[nodiscard]] Tensor forward(const Tensor& z) const {
      if (calls != nullptr) ++*calls;
      if (z.select(1, 0).min().item<double>() < -1) throw std::domain_error("x is too low");
      return Physics::forward(z);
    }
    long* calls = nullptr;
  };
  const auto module = std::make_shared<Fragile>(
      theta, [](const Tensor& z, const Tensor& p) { return (z * p).sum(1, true); });
  module->calls = calls;
  return {module, {1, 1}};
}

Model formula(Formula which, const std::vector<double>& theta) {
  switch (which) {
    case Formula::pendulum:
      return physics(2, 1, theta, [](const Tensor& z, const Tensor& p) {
        const auto v = z.unbind(1);
        return torch::stack({v[1], p[2] * v[2] - p[0] * v[0].sin() - p[1] * v[1]}, 1);
      });
    case Formula::twins:
      return physics(1, 1, theta, [](const Tensor& z, const Tensor& p) {
        return (p[0] + p[1]) * z.slice(1, 0, 1) + p[2] * z.slice(1, 1);
      });
    case Formula::late:
      return physics(4, 1, theta, [](const Tensor& z, const Tensor& p) {
        const auto v = z.unbind(1);
        return torch::stack({v[1] + p[0] * v[0], v[2], v[3], v[4]}, 1);
      });
    case Formula::logarithm:
      return physics(1, 1, theta, [](const Tensor& z, const Tensor& p) {
        return p[0] * z.slice(1, 0, 1).log() + p[1] * z.slice(1, 1);
      });
    default:
      return physics(
          static_cast<int>(theta.size()), 1, theta,
          [](const Tensor& z, const Tensor& p) { return z.slice(1, -1) - p * z.slice(1, 0, -1); });
  }
}

}  // namespace test
