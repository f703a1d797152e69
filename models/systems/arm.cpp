// A damped two-link arm that hangs at q1 = q2 = 0. How the torques act is known.

#include <cmath>
#include <numbers>

#include "flexplore/modules/mlp.hpp"
#include "systems/benchmark.hpp"

namespace flexplore::systems {
namespace {

struct ArmModel : torch::nn::Module {
  explicit ArmModel(Generator generator)
      : net(register_module("net", std::make_shared<modules::Mlp>(std::vector{6, 8, 8, 2},
                                                                  modules::Scales{}, generator))) {}

  [[nodiscard]] torch::Tensor forward(const torch::Tensor& z) const {
    const auto parts = z.unbind(1);
    const torch::Tensor &q1 = parts[0], &w1 = parts[1], &q2 = parts[2], &w2 = parts[3];
    const torch::Tensor &u1 = parts[4], &u2 = parts[5];
    const auto unforced =
        net->forward(torch::stack({q1.cos(), q1.sin(), q2.cos(), q2.sin(), w1, w2}, 1)).unbind(1);
    const torch::Tensor bend = q1 - q2;
    const torch::Tensor sine = bend.sin();
    const torch::Tensor mass = 1 + sine * sine;
    return torch::stack(
        {w1, unforced[0] + u1 / mass, w2, unforced[1] + (2 * u2 - u1 * bend.cos()) / mass}, 1);
  }

  std::shared_ptr<modules::Mlp> net;
};

class Arm : public Benchmark {
 public:
  explicit Arm(std::uint64_t seed)
      : Benchmark({.name = "arm",
                   .states = {"angle 1", "angular velocity 1", "angle 2", "angular velocity 2"},
                   .inputs = {"torque 1", "torque 2"},
                   .options = {.dt = 0.04 * std::numbers::pi / std::sqrt(9.8),
                               .gamma = 5,
                               .learner = learner::Adam{0.05}},
                   .steps = 1000,
                   .period = 50 / std::sqrt(2 - std::numbers::sqrt2),  // the slower mode
                   .phase_plane = {0, 2},
                   .error_meaning = "mean square error of the accelerations"},
                  0, {{1, 3}, {3, 3}}, seed) {}

  [[nodiscard]] Vector rate(VectorIn x, VectorIn u, int /*step*/) const override {
    const double q1 = x[0], w1 = x[1], q2 = x[2], w2 = x[3];
    const double s = std::sin(q1 - q2), c = std::cos(q1 - q2), mass = 1 + s * s;
    const double first = u[0] - w1 * w1 * s * c - w2 * w2 * s - 9.8 * s * std::cos(q2) -
                         9.8 * std::sin(q1) - 2 * w1 + 2 * w2 * c;
    const double second = 2 * u[1] - u[0] * c + w2 * w2 * s * c + 2 * w1 * w1 * s +
                          19.6 * s * std::cos(q1) - 4 * w2 + 2 * w1 * c;
    return Vector{{w1, first / mass, w2, second / mass}};
  }

  [[nodiscard]] Model make_model(Engine engine) const override {
    return {std::make_shared<ArmModel>(setup_generator()), model_options(engine)};
  }

  double error(const Model& model, int /*step*/) override { return probe()->mean_square(model); }

  [[nodiscard]] const Probe* probe() const override {
    constexpr double kAngle = std::numbers::pi / 5;
    static const Probe probe(
        *this,
        grid({spaced(kAngle, 10), spaced(3, 10), spaced(kAngle, 10), spaced(3, 10), {0}, {0}}),
        {1, 3});
    return &probe;
  }

  [[nodiscard]] std::vector<Shape> draw(VectorIn x, int /*step*/) const override {
    const double elbow_x = std::sin(x[0]), elbow_y = -std::cos(x[0]);
    const double hand_x = elbow_x + std::sin(x[2]), hand_y = elbow_y - std::cos(x[2]);
    return {scenery(disc(0, 0, 0.07)),
            {Shape::Kind::line, 0, 0, elbow_x, elbow_y},
            {Shape::Kind::line, elbow_x, elbow_y, hand_x, hand_y},
            disc(elbow_x, elbow_y, 0.1),
            disc(hand_x, hand_y, 0.1)};
  }
};

}  // namespace

std::unique_ptr<Benchmark> make_arm(std::uint64_t seed) { return std::make_unique<Arm>(seed); }

}  // namespace flexplore::systems
