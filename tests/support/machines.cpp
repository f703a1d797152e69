#include "support/machines.hpp"

#include <torch/nn/module.h>

#include <cmath>

namespace test {
namespace {

using Numbers = Machine::Numbers;
using Tensors = std::vector<at::Tensor>;

struct Equations : torch::nn::Module {
  using Rate = Tensors (*)(const Tensors& z, const Tensors& theta);

  Equations(const Numbers& start, Rate given)
      : theta(register_parameter("theta", torch::tensor(start, torch::kDouble))), rate(given) {}
  [[nodiscard]] at::Tensor forward(const at::Tensor& z) const {
    return torch::stack(rate(z.unbind(1), theta.unbind(0)), 1);
  }

  at::Tensor theta;
  Rate rate;
};

/// `rate` takes numbers and tensors alike.
template <class Rate>
Machine machine(const char* name, const Numbers& truth, const Numbers& start, double dt,
                const Numbers& low, const Numbers& high, Rate rate, int substeps = 8) {
  const int states = static_cast<int>(start.size());
  const int inputs = static_cast<int>(low.size());
  const auto make = [=](const Numbers& theta, flexplore::Engine engine) {
    return flexplore::Model(std::make_shared<Equations>(theta, rate), {states, inputs, engine});
  };
  return {name, inputs, truth, start, dt, {low, high}, substeps, rate, make};
}

}  // namespace

const std::vector<Machine>& machines() {
  using std::cos, std::exp, std::sin, std::sqrt;
  // Each comment gives the samples in the fastest period.
  static const std::vector<Machine> all{
      machine("pendulum", {40, 0.4, 6}, {0, 0}, 0.01, {-2}, {2},  // 99
              [](const auto& z, const auto& p) {
                return std::vector{z[1], p[2] * z[2] - p[0] * sin(z[0]) - p[1] * z[1]};
              }),
      machine("Duffing", {4, 2, 0.3, 1.5}, {0, 0}, 0.1, {-2}, {2},  // 31 at rest, 12 far out
              [](const auto& z, const auto& p) {
                return std::vector{z[1],
                                   p[3] * z[2] - (p[0] + p[1] * z[0] * z[0]) * z[0] - p[2] * z[1]};
              }),
      machine("Van der Pol", {1.5, 1, 0.8}, {0.1, 0}, 0.1, {-1}, {1},  // 63, and 14 on a flank
              [](const auto& z, const auto& p) {
                return std::vector{z[1],
                                   p[0] * (1 - z[0] * z[0]) * z[1] - p[1] * z[0] + p[2] * z[2]};
              }),
      machine("RLC circuit", {12, 1e-2, 1e-6}, {0, 0}, 6e-5, {-5}, {5},  // 10
              [](const auto& z, const auto& p) {
                return std::vector{(z[2] - p[0] * z[0] - z[1]) / p[1], z[0] / p[2]};
              }),
      machine("tanks", {0.05, 0.04, 0.03}, {0.5, 0.5}, 4, {0.2}, {1.5},  // 2 pi over the rate: 44
              [](const auto& z, const auto& p) {
                return std::vector{p[2] * z[2] - p[0] * sqrt(z[0]),
                                   p[0] * sqrt(z[0]) - p[1] * sqrt(z[1])};
              }),
      machine("crane", {2, 0.5, 0.7, 1.2, 0.15}, {0, 0, 0, 0}, 0.04, {-6}, {6},  // 38
              [](const auto& z, const auto& p) {
                const auto s = sin(z[2]), c = cos(z[2]);
                const auto push =
                    (z[4] - p[3] * z[1] + p[1] * s * (p[2] * z[3] * z[3] + 9.81 * c)) /
                    (p[0] + p[1] * s * s);
                return std::vector{z[1], push, z[3], -(push * c + 9.81 * s) / p[2] - p[4] * z[3]};
              }),
      machine("stirred reactor", {1, 2.5, 30}, {0.5, 320}, 0.1, {0.2, 300}, {1.5, 340},  // 20
              [](const auto& z, const auto& p) {
                const auto reacting = p[0] * exp(10 - 3200 / z[1]) * z[0];
                return std::vector{z[2] * (1 - z[0]) - reacting,
                                   p[1] * (z[3] - z[1]) + p[2] * reacting};
              }),
      machine(
          "stiff motor", {4, 0.03, 2e-5, 1e-5}, {0, 0}, 0.01, {-6}, {6},  // L / R = dt / 100
          [](const auto& z, const auto& p) {
            return std::vector{(z[2] - p[0] * z[0] - p[1] * z[1]) / 4e-4,
                               (p[1] * z[0] - p[3] * z[1]) / p[2]};
          },
          200)};
  return all;
}

const std::vector<Machine>& more_machines() {
  using std::sin, std::sqrt, std::tanh;
  static const std::vector<Machine> all{
      machine("servo", {15, 0.8, 12, 1.5, 25}, {0, 0}, 0.02, {-2}, {2},
              [](const auto& z, const auto& p) {
                return std::vector{z[1], p[2] * z[2] - p[0] * sin(z[0]) - p[1] * z[1] -
                                             p[3] * tanh(2 * z[1]) - p[4] * z[0]};
              }),
      machine("drained tanks", {0.05, 0.04}, {0.5, 0.5}, 2, {0.2}, {1.5},
              [](const auto& z, const auto& p) {
                return std::vector{0.04 * z[2] - p[0] * sqrt(z[0]),
                                   p[0] * sqrt(z[0]) - p[1] * sqrt(z[1])};
              }),
      machine("flexible shaft", {60, 1, 25, 10}, {0, 0, 0}, 0.02, {-1}, {1},
              [](const auto& z, const auto& p) {
                return std::vector{z[1] - z[2], p[3] * z[3] - p[0] * z[0] - p[1] * z[1],
                                   p[2] * z[0] - 0.2 * z[2]};
              })};
  return all;
}

const std::vector<Machine>& falling_machines() {
  using std::cos, std::sin;
  static const std::vector<Machine> all{
      // The mass, the drags across and up, and the gain and the damping of the turn.
      machine(
          "quadrotor", {0.8, 0.3, 0.4, 12, 0.5}, {0, 0, 0, 0, 0, 0}, 0.02, {0, 0}, {8, 8},
          [](const auto& z, const auto& p) {
            const auto lift = (z[6] + z[7]) / p[0];
            return std::vector{z[1], -lift * sin(z[4]) - p[1] * z[1],
                               z[3], lift * cos(z[4]) - 9.81 - p[2] * z[3],
                               z[5], p[3] * (z[6] - z[7]) - p[4] * z[5]};
          },
          1),
      // The two masses, the length, and the frictions of the cart and of the pole.
      machine(
          "cartpole", {1, 0.3, 0.6, 0.8, 0.3}, {0, 0, 0, 0}, 0.02, {-12}, {12},
          [](const auto& z, const auto& p) {
            const auto s = sin(z[2]), c = cos(z[2]);
            const auto push = (z[4] - p[3] * z[1] + p[1] * s * (p[2] * z[3] * z[3] - 9.81 * c)) /
                              (p[0] + p[1] * s * s);
            return std::vector{z[1], push, z[3], (9.81 * s - push * c) / p[2] - p[4] * z[3]};
          },
          1)};
  return all;
}

flexplore::Model observed_pendulum(const Numbers& theta, flexplore::Engine engine) {
  struct Observed : Equations {
    using Equations::Equations;
    [[nodiscard]] at::Tensor observe(const at::Tensor& z) const {
      return torch::stack({z.select(1, 0), theta[3] * z.select(1, 1) + z.select(1, 2)}, 1);
    }
  };
  const auto rate = [](const Tensors& z, const Tensors& p) {
    return std::vector{z[1], p[2] * z[2] - p[0] * z[0].sin() - p[1] * z[1]};
  };
  return {std::make_shared<Observed>(theta, rate), {2, 1, engine}};
}

flexplore::Model Machine::model(std::uint64_t seed, flexplore::Engine engine) const {
  flexplore::Generator generator(seed, 5);
  Numbers theta = truth;
  for (double& value : theta) value *= generator.uniform(0.6, 1.4);
  return make_model(theta, engine);
}

double Machine::error(const flexplore::Model& model) const {
  const auto exact = Vector::Map(truth.data(), std::ssize(truth));
  return (model.parameters().array() / exact.array() - 1).abs().maxCoeff();
}

Vector Machine::flow(const Vector& x, const Vector& u, double share) const {
  const std::size_t d = x.size();
  const auto midpoints = [&](const Numbers& from, double span, int count) {
    Numbers before = from, now = from;
    for (int i = 0; i < count; ++i) {
      const Numbers slope = rate(now, truth);
      for (std::size_t k = 0; k < d; ++k) before[k] += (i == 0 ? 1 : 2) * span / count * slope[k];
      std::swap(before, now);
    }
    return now;
  };
  Numbers z(x.begin(), x.end());
  z.insert(z.end(), u.begin(), u.end());
  for (int i = 0; i < substeps && share > 0; ++i) {
    const double span = share * dt / substeps;
    const Numbers coarse = midpoints(z, span, 2), fine = midpoints(z, span, 4),
                  finest = midpoints(z, span, 6);
    for (std::size_t k = 0; k < d; ++k)
      z[k] = (5 * coarse[k] - 128 * fine[k] + 243 * finest[k]) / 120;
  }
  return Vector::Map(z.data(), x.size());
}

void Rig::step(const std::function<Vector(const Vector&)>& choose) {
  const Vector reading =
      x.unaryExpr([&](double value) { return value + noise * generator.normal(); });
  sent.push_front(choose(reading));
  log.columns = {"t", std::vector<std::string>(x.size(), "x"),
                 std::vector<std::string>(machine.inputs, "u")};
  log.times.push_back(machine.dt * static_cast<double>(log.times.size()));
  log.values.insert(log.values.end(), reading.begin(), reading.end());
  log.values.insert(log.values.end(), sent[0].begin(), sent[0].end());

  const auto sent_before = [&](double steps) -> Vector {
    if (steps < static_cast<double>(sent.size())) return sent[static_cast<std::size_t>(steps)];
    return Vector::Map(machine.limits.input_min.data(), machine.inputs).cwiseMax(0);
  };
  const double early = delay - std::floor(delay);
  x = machine.flow(machine.flow(x, sent_before(delay + 1), early), sent_before(delay), 1 - early);
}

Rig& Rig::explore(flexplore::Explorer& explorer, int steps) {
  for (int t = 0; t < steps; ++t)
    step([&](const Vector& reading) { return explorer.step(reading); });
  return *this;
}

Rig& Rig::shake(int steps, int hold) {
  Vector u(machine.inputs);
  for (int t = 0; t < steps; ++t) {
    for (int j = 0; j < machine.inputs && t % hold == 0; ++j) {
      u[j] = generator.uniform(machine.limits.input_min[j], machine.limits.input_max[j]);
    }
    step([&](const Vector& /*reading*/) { return u; });
  }
  return *this;
}

}  // namespace test
