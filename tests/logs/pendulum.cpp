#include "logs/pendulum.hpp"

#include <torch/nn/module.h>

#include <cmath>
#include <numbers>

#include "flexplore/generator.hpp"

namespace test::logged_pendulum {
namespace {

using torch::Tensor;

struct Physical : torch::nn::Module {
  Tensor theta = register_parameter("theta", torch::zeros({3}, torch::kDouble));

  Tensor forward(const Tensor& z) {
    const auto column = z.unbind(1);
    return torch::stack(
        {column[1], -theta[0] * column[0].sin() - theta[1] * column[1] + theta[2] * column[2]}, 1);
  }
};

struct Network : torch::nn::Module {
  explicit Network(int hidden)
      : inner(register_parameter("inner", torch::zeros({4, hidden}))),
        bias(register_parameter("bias", torch::zeros({hidden}))),
        outer(register_parameter("outer", torch::zeros({hidden, 1}))) {}

  Tensor forward(const Tensor& z) {
    const Tensor q = z.slice(1, 0, 1), v = z.slice(1, 1, 2);
    const Tensor features = torch::cat({q.sin(), q.cos(), v / 4, z.slice(1, 2)}, 1);
    return torch::cat({v, 4 * (features.matmul(inner) + bias).tanh().matmul(outer)}, 1);
  }

  Tensor inner, bias, outer;
};

}  // namespace

double acceleration(flexplore::VectorIn x, double u) {
  return -kTruth[0] * std::sin(x[0]) - kTruth[1] * x[1] + kTruth[2] * u;
}

void advance(flexplore::VectorOut x, double u, double dt) {
  const double change = acceleration(x, u);
  x[0] += dt * x[1];
  x[1] += dt * change;
}

double wrap(double angle) { return std::remainder(angle, 2 * std::numbers::pi); }

flexplore::Log empty_log() { return {.columns = {"time", {"q", "v"}, {"u"}}}; }

void add_row(flexplore::Log& log, double time, flexplore::VectorIn x, double u) {
  log.times.push_back(time);
  log.values.insert(log.values.end(), {x[0], x[1], u});
}

flexplore::Model physical_model(flexplore::Engine engine) {
  return {std::make_shared<Physical>(), {.states = 2, .inputs = 1, .engine = engine}};
}

flexplore::Model model_of_weights() {
  const auto names = physical_model().names_with(flexplore::Role::physical);
  return {std::make_shared<Physical>(), {.states = 2, .inputs = 1, .weights = names}};
}

flexplore::Model network_model(int hidden, std::uint64_t seed) {
  flexplore::Model model(std::make_shared<Network>(hidden), {.states = 2, .inputs = 1});
  flexplore::Generator generator(seed);
  flexplore::Vector theta(model.parameter_count());
  for (double& weight : theta) weight = generator.uniform(-0.5, 0.5);
  theta.tail(hidden) /= std::sqrt(hidden);
  model.set_parameters(theta);
  return model;
}

}  // namespace test::logged_pendulum
