// A damped pendulum that hangs at q = 0, with two models that are linear in their parameters.

#include <cmath>
#include <numbers>

#include "flexplore/modules/linear_model.hpp"
#include "flexplore/modules/matrix_model.hpp"
#include "systems/benchmark.hpp"

namespace flexplore::systems {
namespace {

/// Learned as a 2 x 4 matrix on (cos q, sin q, w, u).
class Pendulum : public Benchmark {
 public:
  Pendulum(const std::string& name, std::uint64_t seed)
      : Benchmark({.name = name,
                   .states = {"angle", "angular velocity"},
                   .inputs = {"torque"},
                   .options = {.dt = 0.05, .gamma = 1, .learner = learner::LeastSquares{}},
                   .steps = 300,
                   .period = 2 * std::numbers::pi / std::sqrt(15) / 0.05,
                   .error_meaning = "distance to the true parameters"},
                  0.001, {{1, 8}}, seed) {}

  [[nodiscard]] Vector start() const override { return Vector{{0.001, 0.0}}; }

  [[nodiscard]] Vector rate(VectorIn x, VectorIn u, int /*step*/) const override {
    return Vector{{x[1], -15 * std::sin(x[0]) - x[1] + 3 * u[0]}};
  }

  [[nodiscard]] Model make_model(Engine engine) const override {
    const auto phi = [](const torch::Tensor& z) {
      const auto parts = z.unbind(1);
      return torch::stack({parts[0].cos(), parts[0].sin(), parts[1], parts[2]}, 1);
    };
    return {std::make_shared<modules::MatrixModel>(2, 4, phi), model_options(engine)};
  }

  // On this grid the four features are orthogonal, each with a mean square of 1/2. So the score is
  // the Frobenius distance for both of our models, and still has a meaning for any other.
  double error(const Model& model, int /*step*/) override {
    static const Probe probe(*this,
                             grid({spaced(std::numbers::pi * 7 / 8, 8), spaced(std::sqrt(0.5), 2),
                                   spaced(std::sqrt(0.5), 2)}),
                             {0, 1});
    return 2 * std::sqrt(probe.mean_square(model));
  }

  [[nodiscard]] std::vector<Shape> draw(VectorIn x, int /*step*/) const override {
    const double right = std::sin(x[0]);
    const double up = -std::cos(x[0]);
    return {scenery(disc(0, 0, 0.05)), {Shape::Kind::line, 0, 0, right, up}, disc(right, up, 0.1)};
  }
};

/// Learned as three coefficients: gravity, friction and the input's gain.
class PhysicalPendulum : public Pendulum {
 public:
  using Pendulum::Pendulum;

  [[nodiscard]] Model make_model(Engine engine) const override {
    const auto features = [](const torch::Tensor& z) {
      const auto parts = z.unbind(1);
      const torch::Tensor row = torch::stack({-parts[0].sin(), -parts[1], parts[2]}, 1);
      return torch::stack({torch::zeros_like(row), row}, 1);
    };
    const auto known = [](const torch::Tensor& z) {
      const torch::Tensor spin = z.select(1, 1);
      return torch::stack({spin, torch::zeros_like(spin)}, 1);
    };
    return {std::make_shared<modules::LinearModel>(3, features, known), model_options(engine)};
  }
};

}  // namespace

std::unique_ptr<Benchmark> make_pendulum(std::uint64_t seed) {
  return std::make_unique<Pendulum>("pendulum", seed);
}

std::unique_ptr<Benchmark> make_physical_pendulum(std::uint64_t seed) {
  return std::make_unique<PhysicalPendulum>("pendulum-physical", seed);
}

}  // namespace flexplore::systems
