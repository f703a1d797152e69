// A spaceship in the repulsive field of a moving star. The field says where the star is only from
// close by, so the ship must follow it.

#include <torch/torch.h>

#include <cmath>
#include <numbers>

#include "support/require.hpp"
#include "systems/benchmark.hpp"

namespace flexplore::systems {
namespace {

constexpr double kStarRadius = 0.3;
constexpr double kStarCore = 0.05;
constexpr double kShipFriction = 20;

/// The true equations, with the centre and the radius as parameters.
struct StarModel : torch::nn::Module {
  StarModel() : star(register_parameter("star", torch::tensor({0.9, 0.1, 0.4}, torch::kDouble))) {}

  [[nodiscard]] torch::Tensor forward(const torch::Tensor& z) const {
    const auto parts = z.unbind(1);
    const auto theta = star.unbind(0);
    const torch::Tensor rx = parts[0] - theta[0], ry = parts[2] - theta[1];
    const torch::Tensor square = rx * rx + ry * ry;
    const torch::Tensor fade =
        (square + kStarCore * kStarCore).sqrt() * (1 + square / (theta[2] * theta[2]));
    return torch::stack({parts[1], rx / fade - kShipFriction * parts[1] + parts[4], parts[3],
                         ry / fade - kShipFriction * parts[3] + parts[5]},
                        1);
  }

  torch::Tensor star;
};

class Star : public Benchmark {
 public:
  explicit Star(std::uint64_t seed)
      : Benchmark({.name = "star",
                   .states = {"x", "x velocity", "y", "y velocity"},
                   .inputs = {"x thrust", "y thrust"},
                   .options = {.dt = 0.02, .gamma = 20, .learner = learner::Adam{0.01, 1}},
                   .steps = 1000,
                   .phase_plane = {0, 2},
                   .error_meaning = "distance to the true centre and radius",
                   .average_from = 100},
                  0.001, {{0, 1.5}, {2, 1.5}}, seed) {}

  [[nodiscard]] Vector start() const override { return Vector{{0.8, 0.0, 0.0, 0.0}}; }

  [[nodiscard]] Vector rate(VectorIn x, VectorIn u, int step) const override {
    const Vector star = truth(step);
    const double rx = x[0] - star[0], ry = x[2] - star[1], square = rx * rx + ry * ry;
    const double fade =
        std::sqrt(square + kStarCore * kStarCore) * (1 + square / (kStarRadius * kStarRadius));
    return Vector{{x[1], rx / fade - kShipFriction * x[1] + u[0], x[3],
                   ry / fade - kShipFriction * x[3] + u[1]}};
  }

  [[nodiscard]] Model make_model(Engine engine) const override {
    return {std::make_shared<StarModel>(), model_options(engine)};
  }

  double error(const Model& model, int step) override {
    detail::require(model.parameter_count() == 3,
                    "the model has {} parameters, but the star's score needs 3: the centre's x "
                    "and y, and the radius",
                    model.parameter_count());
    return (model.parameters() - truth(step)).norm();
  }

  [[nodiscard]] std::vector<Shape> draw(VectorIn x, int step) const override {
    const Vector star = truth(step);
    return {scenery(disc(star[0], star[1], kStarRadius)),
            scenery(disc(star[0], star[1], kStarCore)), disc(x[0], x[2], 0.06)};
  }

 private:
  static Vector truth(int step) {
    const double angle = 2 * std::numbers::pi * step / 1000;
    return Vector{{std::cos(angle), std::sin(angle), kStarRadius}};
  }
};

}  // namespace

std::unique_ptr<Benchmark> make_star(std::uint64_t seed) { return std::make_unique<Star>(seed); }

}  // namespace flexplore::systems
