// N pendulums joined by springs, with a torque on the first. Their frictions are unknown.
// The state is the N angles, then the N velocities. The angles advance by the new velocities,
// because plain Euler steps diverge.

#include <torch/torch.h>

#include <cmath>
#include <numbers>
#include <string>

#include "systems/benchmark.hpp"

namespace flexplore::systems {
namespace {

constexpr double kChainDt = 0.05;
constexpr double kChainSpring = 25;

struct ChainModel : torch::nn::Module {
  explicit ChainModel(int count)
      : links(count),
        friction(register_parameter("friction", torch::zeros({count}, torch::kDouble))) {}

  [[nodiscard]] torch::Tensor forward(const torch::Tensor& z) const {
    const torch::Tensor q = z.narrow(1, 0, links), w = z.narrow(1, links, links);
    // Each pendulum is driven from the left, by the input or a spring, and drives the next.
    torch::Tensor torque = z.narrow(1, 2 * links, 1);
    if (links > 1) {
      const torch::Tensor springs =
          kChainSpring * (q.narrow(1, 0, links - 1) - q.narrow(1, 1, links - 1));
      torque =
          torch::cat({torque, springs}, 1) - torch::cat({springs, torch::zeros_like(torque)}, 1);
    }
    const torch::Tensor acceleration = torque - q.sin() - friction * w;
    return torch::cat({w + kChainDt * acceleration, acceleration}, 1);
  }

  int links;
  torch::Tensor friction;
};

class Chain : public Benchmark {
 public:
  Chain(int links, std::uint64_t seed)
      : Benchmark(describe(links), 0.001, {}, seed), links_(links), friction_(links) {
    Generator generator = setup_generator();
    for (double& value : friction_) value = generator.uniform(0.05, 0.15);
  }

  [[nodiscard]] Vector rate(VectorIn x, VectorIn u, int /*step*/) const override {
    Vector rates(2 * links_);
    for (int i = 0; i < links_; ++i) {
      const double left = i == 0 ? u[0] : kChainSpring * (x[i - 1] - x[i]);
      const double right = i + 1 == links_ ? 0 : kChainSpring * (x[i + 1] - x[i]);
      rates[links_ + i] = left + right - std::sin(x[i]) - friction_[i] * x[links_ + i];
      rates[i] = x[links_ + i] + kChainDt * rates[links_ + i];
    }
    return rates;
  }

  [[nodiscard]] Model make_model(Engine engine) const override {
    return {std::make_shared<ChainModel>(links_), model_options(engine)};
  }

  // With every pendulum hanging and at unit speed, the accelerations are minus the frictions.
  double error(const Model& model, int /*step*/) override {
    Vector x = start();
    x.tail(links_).setOnes();
    return (model.rate(x, Vector::Zero(1)).tail(links_) + friction_).norm();
  }

  [[nodiscard]] std::vector<Shape> draw(VectorIn x, int /*step*/) const override {
    const double gap = std::min(1.0, 5.0 / links_);
    std::vector<Shape> shapes{scenery({Shape::Kind::line, -0.3, 0, gap * (links_ - 1) + 0.3, 0})};
    for (int i = 0; i < links_; ++i) {
      const double right = gap * i + std::sin(x[i]), up = -std::cos(x[i]);
      shapes.push_back({Shape::Kind::line, gap * i, 0, right, up});
      shapes.push_back(disc(right, up, 0.07));
    }
    return shapes;
  }

 private:
  static Description describe(int links) {
    std::vector<std::string> states;
    for (const std::string kind : {"angle ", "angular velocity "}) {
      for (int i = 1; i <= links; ++i) states.push_back(kind + std::to_string(i));
    }
    return {.name = "chain-" + std::to_string(links),
            .states = states,
            .inputs = {"torque"},
            .options = {.dt = kChainDt, .gamma = 10, .learner = learner::LeastSquares{}},
            .steps = 1500,
            .period = 2 * std::numbers::pi / kChainDt,  // all swinging together
            .phase_plane = {links - 1, 2 * links - 1},
            .error_meaning = "distance to the true frictions",
            .goal = 0.01};
  }

  int links_;
  Vector friction_;
};

}  // namespace

std::unique_ptr<Benchmark> make_chain(int links, std::uint64_t seed) {
  return std::make_unique<Chain>(links, seed);
}

}  // namespace flexplore::systems
