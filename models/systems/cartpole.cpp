// A pole on a cart, with friction (Barto, Sutton and Anderson, 1983). q = 0 is upright.

#include <cmath>
#include <numbers>

#include "flexplore/modules/mlp.hpp"
#include "systems/benchmark.hpp"

namespace flexplore::systems {
namespace {

/// The two accelerations are a + u b, where a network gives a and b.
struct CartpoleModel : torch::nn::Module {
  explicit CartpoleModel(Generator generator)
      : net(register_module("net", std::make_shared<modules::Mlp>(std::vector{4, 8, 4},
                                                                  modules::Scales{}, generator))) {}

  [[nodiscard]] torch::Tensor forward(const torch::Tensor& z) const {
    const auto parts = z.unbind(1);
    const torch::Tensor &v = parts[1], &q = parts[2], &w = parts[3], &u = parts[4];
    const auto terms = net->forward(torch::stack({v, q.cos(), q.sin(), w}, 1)).unbind(1);
    return torch::stack({v, terms[0] + u * terms[2], w, terms[1] + u * terms[3]}, 1);
  }

  std::shared_ptr<modules::Mlp> net;
};

class Cartpole : public Benchmark {
 public:
  explicit Cartpole(std::uint64_t seed)
      : Benchmark({.name = "cartpole",
                   .states = {"position", "velocity", "angle", "angular velocity"},
                   .inputs = {"force"},
                   .options = {.dt = 0.02, .gamma = 10, .learner = learner::Adam{0.1}},
                   .steps = 1000,
                   .period = 2 * std::numbers::pi * std::sqrt(inertia(1) / 9.8) / 0.02,
                   .phase_plane = {2, 3},
                   .error_meaning = "mean square error of the accelerations"},
                  0, {{1, 10}, {3, 10}}, seed) {}

  [[nodiscard]] Vector start() const override { return Vector{{0.0, 0.0, std::numbers::pi, 0.0}}; }

  [[nodiscard]] Vector rate(VectorIn x, VectorIn u, int /*step*/) const override {
    const double v = x[1], sine = std::sin(x[2]), cosine = std::cos(x[2]), w = x[3];
    const double friction = v == 0 ? 0 : std::copysign(2, v);
    const double push = (u[0] + 0.05 * w * w * sine - friction) / 1.1;
    const double angular = (9.8 * sine - push * cosine - w) / inertia(cosine);
    return Vector{{v, push - 0.05 * angular * cosine / 1.1, w, angular}};
  }

  [[nodiscard]] Model make_model(Engine engine) const override {
    return {std::make_shared<CartpoleModel>(setup_generator()), model_options(engine)};
  }

  double error(const Model& model, int /*step*/) override { return probe()->mean_square(model); }

  [[nodiscard]] const Probe* probe() const override {
    static const Probe probe(
        *this,
        grid({{0}, spaced(10, 20), spaced(std::numbers::pi, 20), spaced(10, 20), spaced(10, 5)}),
        {1, 3});
    return &probe;
  }

  [[nodiscard]] std::vector<Shape> draw(VectorIn x, int /*step*/) const override {
    const double cart = x[0], right = cart + std::sin(x[2]), up = std::cos(x[2]);
    return {scenery({Shape::Kind::line, cart - 10, 0, cart + 10, 0}),
            {Shape::Kind::box, cart - 0.25, -0.12, cart + 0.25, 0.12},
            {Shape::Kind::line, cart, 0, right, up},
            disc(right, up, 0.07)};
  }

 private:
  static double inertia(double cosine) { return 0.5 * (4.0 / 3 - 0.1 * cosine * cosine / 1.1); }
};

}  // namespace

std::unique_ptr<Benchmark> make_cartpole(std::uint64_t seed) {
  return std::make_unique<Cartpole>(seed);
}

}  // namespace flexplore::systems
