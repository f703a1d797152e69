// Logs of plants that move in continuous time and obey late.

#include <algorithm>

#include "estimate/shooting.hpp"
#include "flexplore/fit.hpp"
#include "support/machines.hpp"
#include "support/plants.hpp"
#include "support/sensed.hpp"
#include "support/test.hpp"

namespace fit_timing_test {

using namespace flexplore;

bool names_the_delay(const FitResult& result) {
  return std::ranges::any_of(result.warnings, [](const std::string& warning) {
    return warning.find("`delay = kAutoDelay`") != std::string::npos;
  });
}

TEST_CASE("by default, a fit finds the true parameters of each machine") {
  for (const test::Machine& machine : test::machines()) {
    CAPTURE(machine.name);
    const Model model = machine.model(0);
    const FitResult result = fit(model, test::Rig{machine}.shake(120, 4).log);
    CHECK(machine.error(model) < 1e-4);
    CHECK(result.integrator == Integrator::adaptive);
    CHECK(model.timing()->integrator == Integrator::adaptive);
    CHECK(model.timing()->dt == doctest::Approx(machine.dt).scale(0));
    CHECK(result.converged);
    CHECK(result.warnings.empty());
  }
}

TEST_CASE("a delay is warned of, and then given or found, with or without noise") {
  const test::Machine& machine = test::machines()[1];
  for (const auto& [late, noisy] : {std::pair(1.0, false), {2.5, true}, {21.3, false}}) {
    const double delay = late, noise = noisy ? 0.005 : 0;
    CAPTURE(delay);
    CAPTURE(noise);
    test::Rig rig{machine, delay, noise};
    rig.shake(30, 3).log = {};  // the log starts while inputs are on their way
    const Log& log = rig.shake(250, 3).log;
    CHECK(names_the_delay(fit(machine.model(0), log)));
    for (const Delay told : {Delay(delay), kAutoDelay}) {
      const Model model = machine.model(0);
      const FitResult result = fit(model, log, {.delay = told});
      CHECK(machine.error(model) < (noise > 0 ? 0.1 : 1e-4));
      CHECK(std::abs(result.delay - delay) < (noise > 0 ? 0.1 : 1e-4));
      CHECK(result.warnings.empty());
      CHECK(fit(model, log, {.iterations = 0}).rmse[0] ==
            doctest::Approx(result.rmse[0]).epsilon(0.2));
    }
  }
  CHECK_REFUSED("longer than every unbroken part",
                fit(machine.model(0), test::Rig{machine}.shake(20, 3).log, {.delay = 30}));
}

/// The angle of a pendulum with a = 15, b = 1 and c = 3, sampled at 20 Hz. Its drive lags, or it
/// takes one Euler step in a period.
Log swung(std::uint64_t seed, double lag, int substeps, double noise) {
  constexpr double kPeriod = 0.05;
  Generator generator(seed);
  Log log{{"t", {"q"}, {"u"}}};
  double angle = 0, speed = 0, drive = 0, u = 0;
  for (int t = 0; t < 400; ++t) {
    if (t % 5 == 0) u = generator.uniform(-1, 1);
    log.times.push_back(kPeriod * t);
    log.values.insert(log.values.end(), {angle + noise * generator.normal(), u});
    for (int i = 0; i < substeps; ++i) {
      const double h = kPeriod / substeps;
      drive += lag > 0 ? h / lag * (u - drive) : u - drive;
      const double push = 3 * drive - 15 * std::sin(angle) - speed;
      angle += h * speed;
      speed += h * push;
    }
  }
  return log;
}

TEST_CASE("Euler does not win by imitating a lag, and the errors cover the truth") {
  for (std::uint64_t seed = 0; seed < 5; ++seed) {
    CAPTURE(seed);
    const Model model = test::machines()[0].make_model({12, 0.7, 2.5}, Engine::compiled);
    const FitResult result = fit(model, swung(seed, 0.02, 2000, 0.005), {.measured = {0}});
    CHECK(result.integrator == Integrator::adaptive);
    CHECK(names_the_delay(result));
    CHECK(test::holds_truth(result.estimates, {15, 1, 3}, 0.15));
  }
}

TEST_CASE("a log of Euler steps is recognised and announced, or else Euler is offered") {
  const Model model = test::machines()[0].make_model({12, 0.7, 2.5}, Engine::compiled);
  const FitResult clear = fit(model, swung(0, 0, 1, 1e-5), {.measured = {0}});
  CHECK(clear.integrator == Integrator::euler);
  CHECK(test::holds_truth(clear.estimates, {15, 1, 3}, 1e-3));
  CHECK(test::mentions(clear.warnings, "Euler steps explain the log"));

  // Noise hides the difference from a plant that is half a row late.
  const Log noisy = swung(0, 0, 1, 0.005);
  const FitResult unclear = fit(model, noisy, {.measured = {0}});
  CHECK(test::mentions(unclear.warnings, "`integrator = Integrator::euler`"));
  CHECK(test::holds_truth(unclear.estimates, {15, 1, 3}, 1));
  CHECK(fit(model, noisy, {.integrator = Integrator::euler, .measured = {0}}).warnings.empty());
}

TEST_CASE("a plain network keeps Euler, unless it is told otherwise") {
  const Log log = test::Rig{test::machines()[1]}.shake(100, 4).log;
  const Model model = test::network(2, 1, {3});
  CHECK(fit(model, log, {.iterations = 2}).integrator == Integrator::euler);
  CHECK(fit(model, log, {.iterations = 2, .integrator = Integrator::rk4}).integrator ==
        Integrator::rk4);
  CHECK(fit(model, log, {.iterations = 2}).integrator == Integrator::rk4);
}

TEST_CASE("both sweeps give the slope in the delay that central differences give") {
  const test::Machine& machine = test::machines()[1];
  const Log log = test::Rig{machine, 2, 0.01}.shake(40, 3).log;
  const std::vector<int> angles;
  const Model model = machine.model(0);
  detail::Shooting simulation({{model, Integrator::rk4, 1}, {model, {0, 1}, angles}}, log,
                              detail::cut(detail::stretches(log), 15));
  const Vector values{{3, 1, 0.2, 1, 1.3}};
  Vector expected(5), backward, forward;
  for (int i = 0; i < 5; ++i) {
    const Vector step = 1e-5 * Vector::Unit(5, i);
    expected[i] = (simulation.loss(values + step) - simulation.loss(values - step)) / 2e-5;
  }
  simulation.loss(values);
  simulation.gradient(backward);
  Matrix curvature;
  simulation.normal_equations(forward, curvature);
  CHECK((backward.array() / expected.array() - 1).abs().maxCoeff() < 1e-3);
  CHECK((forward.array() / expected.array() - 1).abs().maxCoeff() < 1e-3);
}

TEST_CASE("the minimiser stops at a bound, for few values and for many") {
  struct Bowl : detail::LeastSquaresProblem {
    double loss(VectorIn values) override {
      at = values;
      return (at.array() - 1).square().sum() + std::pow(at[0] - at[1], 2);
    }
    void gradient(Vector& slope) override {
      slope = 2 * (at.array() - 1);
      slope.head(2) += 2 * (at[0] - at[1]) * Vector{{1, -1}};
    }
    void normal_equations(Vector& slope, Matrix& curvature) override {
      gradient(slope);
      curvature = 2 * Matrix::Identity(at.size(), at.size());
      curvature.topLeftCorner(2, 2) += Matrix{{2, -2}, {-2, 2}};
    }
    Vector at;
  } bowl;
  for (const int size : {3, 400}) {
    Vector values = Vector::Constant(size, -1), highest = Vector::Constant(size, 5);
    highest[0] = 0;
    CHECK(minimize(bowl, values,
                   {.iterations = 50, .lowest = Vector::Constant(size, -5), .highest = highest}));
    CHECK(values[0] == 0);
    CHECK(test::relative_error(values.segment(1, 2), Vector{{0.5, 1}}) < 1e-3);
  }
}

}  // namespace fit_timing_test
