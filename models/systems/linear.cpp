// A linear time-invariant plant, dx/dt = A x + B u: two damped masses between springs, each with a
// force on it. The model is the whole matrix (A B).

#include <cmath>
#include <numbers>

#include "flexplore/modules/matrix_model.hpp"
#include "systems/benchmark.hpp"

namespace flexplore::systems {
namespace {

class Linear : public Benchmark {
 public:
  explicit Linear(std::uint64_t seed)
      : Benchmark({.name = "linear",
                   .states = {"position 1", "velocity 1", "position 2", "velocity 2"},
                   .inputs = {"force 1", "force 2"},
                   .options = {.dt = 0.05, .gamma = 1, .learner = learner::LeastSquares{}},
                   .steps = 300,
                   .period = 2 * std::numbers::pi / std::numbers::sqrt2 / 0.05,
                   .phase_plane = {0, 2},
                   .error_meaning = "distance to the true matrix"},
                  0.001, {}, seed) {}

  [[nodiscard]] Vector rate(VectorIn x, VectorIn u, int /*step*/) const override {
    return Vector{{x[1], -3 * x[0] + x[2] - 0.5 * x[1] + u[0], x[3],
                   x[0] - 3 * x[2] - 0.5 * x[3] + 0.5 * u[1]}};
  }

  [[nodiscard]] Model make_model(Engine engine) const override {
    const auto identity = [](const torch::Tensor& z) { return z; };
    return {std::make_shared<modules::MatrixModel>(4, 6, identity), model_options(engine)};
  }

  // The rates at the unit vectors are the 24 entries of the matrix.
  double error(const Model& model, int /*step*/) override {
    static const Probe probe(*this, Matrix::Identity(6, 6), {0, 1, 2, 3});
    return std::sqrt(24 * probe.mean_square(model));
  }

  [[nodiscard]] std::vector<Shape> draw(VectorIn x, int /*step*/) const override {
    const double left = x[0] - 1.2, right = x[2] + 1.2;
    return {scenery({Shape::Kind::line, -3, 0, 3, 0}),
            scenery({Shape::Kind::box, -3.1, -0.6, -3, 0.6}),
            scenery({Shape::Kind::box, 3, -0.6, 3.1, 0.6}),
            {Shape::Kind::box, left - 0.25, -0.25, left + 0.25, 0.25},
            {Shape::Kind::box, right - 0.25, -0.25, right + 0.25, 0.25}};
  }
};

}  // namespace

std::unique_ptr<Benchmark> make_linear(std::uint64_t seed) {
  return std::make_unique<Linear>(seed);
}

}  // namespace flexplore::systems
