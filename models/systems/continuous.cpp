// Plants that move in continuous time, without noise, and may obey late. Each is learned as its own
// equations, whose parameters start up to 40% off.

#include <fmt/format.h>
#include <torch/torch.h>

#include <array>
#include <cmath>
#include <deque>
#include <numbers>

#include "support/option_table.hpp"
#include "support/require.hpp"
#include "systems/benchmark.hpp"

namespace flexplore::systems {
namespace {

template <class Value>
using Pair = std::array<Value, 2>;

/// Hangs at q = 0.
struct PendulumLaw {
  static constexpr std::array kNames{"gravity", "damping", "gain"};
  static constexpr std::array kTruth{15.0, 0.5, 3.0};
  static constexpr int kSubsteps = 50;

  static Description describe() {
    return {.name = "continuous-pendulum",
            .states = {"angle", "angular velocity"},
            .inputs = {"torque"},
            .options = {.dt = 0.05, .gamma = 1},
            .period = 2 * std::numbers::pi / std::sqrt(kTruth[0]) / 0.05};
  }

  template <class Value>
  static Pair<Value> rates(const Pair<Value>& x, const Value& u,
                           const std::array<Value, 3>& theta) {
    using std::sin;
    const auto& [gravity, damping, gain] = theta;
    return {x[1], gain * u - gravity * sin(x[0]) - damping * x[1]};
  }

  static std::vector<Shape> draw(VectorIn x) {
    const double right = std::sin(x[0]), up = -std::cos(x[0]);
    return {scenery(disc(0, 0, 0.05)), {Shape::Kind::line, 0, 0, right, up}, disc(right, up, 0.1)};
  }
};

/// An oscillator whose damping is negative near rest.
struct VanDerPolLaw {
  static constexpr std::array kNames{"stiffness", "damping", "gain"};
  static constexpr std::array kTruth{4.0, 1.5, 2.0};
  static constexpr int kSubsteps = 200;

  static Description describe() {
    return {.name = "van-der-pol",
            .states = {"position", "velocity"},
            .inputs = {"force"},
            .options = {.dt = 0.1, .gamma = 1},
            .period = 2 * std::numbers::pi / std::sqrt(kTruth[0]) / 0.1};
  }

  template <class Value>
  static Pair<Value> rates(const Pair<Value>& x, const Value& u,
                           const std::array<Value, 3>& theta) {
    const auto& [stiffness, damping, gain] = theta;
    return {x[1], gain * u - stiffness * x[0] - damping * (x[0] * x[0] - 1) * x[1]};
  }

  static std::vector<Shape> draw(VectorIn x) {
    return {scenery({Shape::Kind::line, -3, 0, 3, 0}),
            {Shape::Kind::box, x[0] - 0.25, -0.25, x[0] + 0.25, 0.25}};
  }
};

/// Stiff: the current settles with the time constant L / R = dt / 100. The samples then hardly show
/// the inductance L, so it is known.
struct MotorLaw {
  static constexpr std::array kNames{"resistance", "torque_constant", "inertia", "friction"};
  static constexpr std::array kTruth{2.0, 0.5, 0.01, 0.05};
  static constexpr double kPeriod = 0.01;
  static constexpr double kInductance = kTruth[0] * kPeriod / 100;
  static constexpr int kSubsteps = 2000;

  static Description describe() {
    return {.name = "dc-motor",
            .states = {"current", "angular velocity"},
            .inputs = {"voltage"},
            .options = {.dt = kPeriod, .gamma = 12}};
  }

  template <class Value>
  static Pair<Value> rates(const Pair<Value>& x, const Value& u,
                           const std::array<Value, 4>& theta) {
    const auto& [resistance, constant, inertia, friction] = theta;
    return {(u - resistance * x[0] - constant * x[1]) / kInductance,
            (constant * x[0] - friction * x[1]) / inertia};
  }

  /// The needle of a tachometer.
  static std::vector<Shape> draw(VectorIn x) {
    return {scenery(disc(0, 0, 0.05)),
            {Shape::Kind::line, 0, 0, std::sin(x[1] / 10), std::cos(x[1] / 10)}};
  }
};

template <class Law>
struct LawModel : torch::nn::Module {
  explicit LawModel(Generator generator) {
    for (std::size_t i = 0; i < theta.size(); ++i) {
      const double guess = Law::kTruth[i] * generator.uniform(0.6, 1.4);
      theta[i] = register_parameter(Law::kNames[i], torch::full({}, guess, torch::kDouble));
    }
  }

  [[nodiscard]] torch::Tensor forward(const torch::Tensor& z) const {
    const auto parts = z.unbind(1);
    const auto rates = Law::rates(Pair<torch::Tensor>{parts[0], parts[1]}, parts[2], theta);
    return torch::stack({rates[0], rates[1]}, 1);
  }

  std::array<torch::Tensor, Law::kTruth.size()> theta;
};

template <class Law>
class Continuous : public Benchmark {
 public:
  Continuous(std::uint64_t seed, double delay) : Benchmark(describe(), 0, {}, seed), delay_(delay) {
    detail::require_between("the plant's delay", delay, 0, detail::kLongestDelay);
  }

  [[nodiscard]] Vector rate(VectorIn x, VectorIn u, int /*step*/) const override {
    const auto rates = Law::rates(Pair<double>{x[0], x[1]}, u[0], Law::kTruth);
    return Vector{{rates[0], rates[1]}};
  }

  /// Step 0 begins a run, before which the input was zero. The other steps must follow in order.
  Vector advance(VectorIn x, VectorIn u, int step) override {
    const double whole = std::floor(delay_), fraction = delay_ - whole;
    if (step == 0) queue_.clear();
    queue_.push_front(u[0]);
    queue_.resize(static_cast<std::size_t>(whole) + 2);
    const Pair<double> handover = flow({x[0], x[1]}, queue_.back(), fraction);
    const Pair<double> next = flow(handover, queue_[queue_.size() - 2], 1 - fraction);
    return Vector{{next[0], next[1]}};
  }

  [[nodiscard]] Model make_model(Engine engine) const override {
    return {std::make_shared<LawModel<Law>>(setup_generator()), model_options(engine)};
  }

  double error(const Model& model, int /*step*/) override {
    const Eigen::Map<const Vector> truth(Law::kTruth.data(), Law::kTruth.size());
    detail::require(model.parameter_count() == truth.size(),
                    "the model has {} parameters, but the score of {} needs {}: {}",
                    model.parameter_count(), description().name, truth.size(),
                    fmt::join(Law::kNames, ", "));
    return (model.parameters() - truth).cwiseQuotient(truth).cwiseAbs().maxCoeff();
  }

  [[nodiscard]] std::vector<Shape> draw(VectorIn x, int /*step*/) const override {
    return Law::draw(x);
  }

 private:
  static Description describe() {
    Description about = Law::describe();
    about.options.learner = learner::GaussNewton{};
    about.options.integrator = Integrator::adaptive;
    about.steps = 500;
    about.error_meaning = "largest relative error of a parameter";
    return about;
  }

  /// Holds u for this share of a period, in classical Runge-Kutta steps far below every time scale.
  [[nodiscard]] Pair<double> flow(Pair<double> x, double u, double share) const {
    const int steps = static_cast<int>(std::ceil(share * Law::kSubsteps));
    for (int i = 0; i < steps; ++i) {
      const double h = share * description().options.dt / steps;
      const auto slope = [&](const Pair<double>& along, double time) {
        return Law::rates(Pair<double>{x[0] + time * along[0], x[1] + time * along[1]}, u,
                          Law::kTruth);
      };
      const auto a = slope({}, 0), b = slope(a, h / 2), c = slope(b, h / 2), d = slope(c, h);
      for (const int k : {0, 1}) x[k] += h / 6 * (a[k] + 2 * b[k] + 2 * c[k] + d[k]);
    }
    return x;
  }

  double delay_;
  std::deque<double> queue_;  ///< the latest inputs, the newest first
};

}  // namespace

std::unique_ptr<Benchmark> make_continuous_pendulum(std::uint64_t seed, double delay) {
  return std::make_unique<Continuous<PendulumLaw>>(seed, delay);
}

std::unique_ptr<Benchmark> make_van_der_pol(std::uint64_t seed, double delay) {
  return std::make_unique<Continuous<VanDerPolLaw>>(seed, delay);
}

std::unique_ptr<Benchmark> make_dc_motor(std::uint64_t seed, double delay) {
  return std::make_unique<Continuous<MotorLaw>>(seed, delay);
}

}  // namespace flexplore::systems
