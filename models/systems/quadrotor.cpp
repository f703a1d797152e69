// A planar quadrotor, of which only the drag is unknown.

#include <cmath>

#include "flexplore/modules/mlp.hpp"
#include "systems/benchmark.hpp"

namespace flexplore::systems {
namespace {

struct QuadrotorModel : torch::nn::Module {
  explicit QuadrotorModel(Generator generator)
      : drag(register_module("drag", std::make_shared<modules::Mlp>(
                                         std::vector{2, 8, 2}, modules::Scales{}, generator))) {}

  [[nodiscard]] torch::Tensor forward(const torch::Tensor& z) const {
    const auto parts = z.unbind(1);
    const torch::Tensor &vx = parts[1], &vy = parts[3], &q = parts[4], &w = parts[5];
    const auto drags = drag->forward(torch::stack({vx, vy}, 1)).unbind(1);
    const torch::Tensor lift = (parts[6] + parts[7]) / 2;
    return torch::stack({vx, drags[0] - lift * q.sin(), vy, drags[1] + lift * q.cos() - 1, w,
                         (parts[6] - parts[7]) / 10},
                        1);
  }

  std::shared_ptr<modules::Mlp> drag;
};

class Quadrotor : public Benchmark {
 public:
  explicit Quadrotor(std::uint64_t seed)
      : Benchmark({.name = "quadrotor",
                   .states = {"x", "x velocity", "y", "y velocity", "tilt", "angular velocity"},
                   .inputs = {"right thrust", "left thrust"},
                   .options = {.dt = 0.1, .gamma = 10, .learner = learner::Adam{0.02}},
                   .steps = 300,
                   .phase_plane = {1, 3},
                   .error_meaning = "mean square error of the drag"},
                  0, {{1, top_speed()}}, seed) {}

  [[nodiscard]] Vector rate(VectorIn x, VectorIn u, int /*step*/) const override {
    const double vx = x[1], vy = x[3], lift = (u[0] + u[1]) / 2;
    return Vector{{vx, -lift * std::sin(x[4]) - 0.1 * std::abs(vx) * vx, vy,
                   lift * std::cos(x[4]) - 1 - 0.1 * std::abs(vy) * vy, x[5], (u[0] - u[1]) / 10}};
  }

  [[nodiscard]] Model make_model(Engine engine) const override {
    return {std::make_shared<QuadrotorModel>(setup_generator()), model_options(engine)};
  }

  double error(const Model& model, int /*step*/) override { return probe()->mean_square(model); }

  [[nodiscard]] const Probe* probe() const override {
    static const Probe probe(
        *this,
        grid({{0}, spaced(top_speed(), 20), {0}, spaced(top_speed(), 20), {0}, {0}, {0}, {0}}),
        {1, 3});
    return &probe;
  }

  [[nodiscard]] std::vector<Shape> draw(VectorIn x, int /*step*/) const override {
    const double sine = std::sin(x[4]), cosine = std::cos(x[4]);
    const auto strut = [&](double along0, double above0, double along1, double above1) {
      return Shape{Shape::Kind::line, x[0] + along0 * cosine - above0 * sine,
                   x[2] + along0 * sine + above0 * cosine, x[0] + along1 * cosine - above1 * sine,
                   x[2] + along1 * sine + above1 * cosine};
    };
    return {strut(-1, 0, 1, 0),          strut(-1, 0, -1, 0.3),     strut(1, 0, 1, 0.3),
            strut(-1.4, 0.3, -0.6, 0.3), strut(0.6, 0.3, 1.4, 0.3), disc(x[0], x[2], 0.25)};
  }

 private:
  static double top_speed() { return 2 * std::sqrt(10); }
};

}  // namespace

std::unique_ptr<Benchmark> make_quadrotor(std::uint64_t seed) {
  return std::make_unique<Quadrotor>(seed);
}

}  // namespace flexplore::systems
