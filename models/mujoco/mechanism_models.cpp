#include "mujoco/mechanism_models.hpp"

#include <torch/nn/module.h>
#include <torch/types.h>

#include <algorithm>
#include <cmath>
#include <functional>
#include <utility>
#include <vector>

#include "flexplore/generator.hpp"

namespace flexplore::systems {
namespace {

using torch::Tensor;

/// A module whose forward pass is a function that holds the parameters.
struct Equations : torch::nn::Module {
  [[nodiscard]] Tensor forward(const Tensor& z) const { return rates(z); }

  Tensor parameter(const std::string& name, at::IntArrayRef shape, double value = 0) {
    return register_parameter(name, torch::full(shape, value, torch::kDouble));
  }

  std::function<Tensor(const Tensor&)> rates;
};

Tensor column(const Tensor& values, int index) { return values.slice(1, index, index + 1); }

std::vector<Tensor> observation(const Mechanism& mechanism, const Tensor& z) {
  std::vector<Tensor> columns;
  mechanism.observe([&](int i) { return column(z, i); },
                    [&](const Tensor& value) { columns.push_back(value); });
  return columns;
}

/// Completes a function that gives each joint's acceleration, in that joint's unit.
Model with_kinematics(const std::shared_ptr<Equations>& module, const Mechanism& mechanism,
                      Engine engine, const std::function<Tensor(const Tensor&)>& accelerations) {
  module->rates = [mechanism, accelerations](const Tensor& z) {
    const Tensor scaled = accelerations(z);
    std::vector<Tensor> rates;
    for (int j = 0; const Mechanism::Joint& joint : mechanism.joints) {
      const Tensor acceleration = column(scaled, j) * joint.acceleration_unit;
      rates.push_back(column(z, 2 * j + 1) + acceleration * (mechanism.lead * mechanism.dt));
      rates.push_back(acceleration);
      ++j;
    }
    return torch::cat(rates, 1);
  };
  return {module, {.states = mechanism.states(), .inputs = mechanism.inputs(), .engine = engine}};
}

/// A layer with PyTorch's default initialisation, drawn from our own generator.
struct Layer {
  Layer(Equations& module, const std::string& name, int inputs, int outputs, Generator& generator)
      : weight(module.parameter(name + "_weight", {outputs, inputs})),
        bias(module.parameter(name + "_bias", {outputs})) {
    const double bound = 1 / std::sqrt(inputs);
    for (const Tensor& values : {weight, bias}) {
      std::generate_n(values.data_ptr<double>(), values.numel(),
                      [&] { return generator.uniform(-bound, bound); });
    }
  }
  Tensor operator()(const Tensor& x) const { return torch::linear(x, weight, bias); }

  Tensor weight, bias;
};

}  // namespace

Model make_affine_network(const Mechanism& mechanism, int width, double stretch, std::uint64_t seed,
                          Engine engine) {
  const int joints = mechanism.states() / 2;
  auto module = std::make_shared<Equations>();
  Generator generator(seed, 21);
  const Layer hidden(*module, "hidden", mechanism.observed(), width, generator);
  const Layer output(*module, "output", width, joints * (1 + mechanism.inputs()), generator);
  return with_kinematics(module, mechanism, engine, [=](const Tensor& z) {
    const Tensor seen = torch::cat(observation(mechanism, z), 1);
    const Tensor terms = output(hidden(seen * (1 / stretch)).tanh()) * stretch;
    Tensor sum = terms.slice(1, 0, joints);
    for (int i = 0; const Mechanism::Actuator& actuator : mechanism.actuators) {
      const double unit = std::max(-actuator.lower, actuator.upper);
      const Tensor u = column(z, mechanism.states() + i++) * (1 / unit);
      sum = sum + terms.slice(1, i * joints, (i + 1) * joints) * u;
    }
    return sum;
  });
}

Model make_linear_pendulum(const Mechanism& mechanism, Engine engine) {
  auto module = std::make_shared<Equations>();
  const Tensor weight = module->parameter("weight", {1, 6});
  return with_kinematics(module, mechanism, engine, [=](const Tensor& z) {
    const Tensor cosine = column(z, 0).cos();
    const Tensor sine = column(z, 0).sin();
    const Tensor w = column(z, 1);
    return torch::linear(torch::cat({cosine, sine, w, column(z, 2), w * cosine, w * sine}, 1),
                         weight);
  });
}

Model make_shallow_network(const Mechanism& mechanism, int width, Activation activation,
                           Engine engine) {
  const int joints = mechanism.states() / 2;
  auto module = std::make_shared<Equations>();
  // LibTorch stores rows together, so these transposes hold the matrices column after column.
  const Tensor inner =
      module->parameter("inner", {mechanism.observed() + mechanism.inputs(), width});
  const Tensor phase = module->parameter("inner_bias", {width});
  const Tensor outer = module->parameter("outer", {width, joints});
  const Tensor offset = module->parameter("offset", {joints});
  return with_kinematics(module, mechanism, engine, [=](const Tensor& z) {
    std::vector<Tensor> columns = observation(mechanism, z);
    columns.push_back(z.slice(1, mechanism.states()));
    const Tensor hidden = torch::addmm(phase, torch::cat(columns, 1), inner);
    return torch::addmm(offset, activation == Activation::tanh ? hidden.tanh() : hidden.sin(),
                        outer);
  });
}

Model make_true_pendulum(Engine engine) {
  auto module = std::make_shared<Equations>();
  module->rates = [gravity = module->parameter("gravity", {1}, 9.81)](const Tensor& z) {
    constexpr double kStep = 0.02;
    constexpr double kDamping = 0.1;
    constexpr double kInertia = 0.5 * 0.5 + 0.4 * 0.05 * 0.05;
    Tensor q = column(z, 0);
    Tensor w = column(z, 1);
    // MuJoCo's Euler step: the damping is implicit, and the position moves with the new velocity.
    for (int k = 0; k < 4; ++k) {
      const Tensor torque = gravity * q.sin() * 0.5 - w * kDamping + column(z, 2);
      w = w + torque * (kStep / (kInertia + kStep * kDamping));
      q = q + w * kStep;
    }
    return (torch::cat({q, w}, 1) - z.slice(1, 0, 2)) * (1 / (4 * kStep));
  };
  return {module, {.states = 2, .inputs = 1, .engine = engine}};
}

Model make_true_cartpole(Engine engine) {
  auto module = std::make_shared<Equations>();
  module->rates = [gravity = module->parameter("gravity", {1}, 9.81)](const Tensor& z) {
    // The pole is a cylinder of length 1 with a half sphere at each end.
    constexpr double kRadius = 0.045;
    constexpr double kSquare = kRadius * kRadius;
    constexpr double kPole = 0.1;
    constexpr double kCylinder = kPole / (1 + 4 * kRadius / 3);
    constexpr double kInertia = kCylinder * (1 + 3 * kSquare) / 12 + kPole / 4 +
                                (kPole - kCylinder) * (0.4 * kSquare + 0.25 + 0.375 * kRadius);
    constexpr double kMass = 1 + kPole;
    constexpr double kMoment = kPole / 2;

    const Tensor push = column(z, 4) * 10;
    const auto slope = [&](const Tensor& x) {
      const Tensor v = column(x, 1);
      const Tensor w = column(x, 3);
      const Tensor sine = column(x, 2).sin() * kMoment;
      const Tensor coupling = column(x, 2).cos() * kMoment;
      const Tensor force = push - v * 5e-4 + sine * w * w;
      const Tensor torque = gravity * sine - w * 2e-6;
      const Tensor determinant = -(coupling * coupling) + kMass * kInertia;
      return torch::cat({v, (force * kInertia - coupling * torque) / determinant, w,
                         (torque * kMass - coupling * force) / determinant},
                        1);
    };
    const Tensor x = z.slice(1, 0, 4);
    return slope(x + slope(x) * 0.01);  // the midpoint rule over 0.02 s
  };
  return {module, {.states = 4, .inputs = 1, .engine = engine}};
}

}  // namespace flexplore::systems
