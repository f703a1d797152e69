#include <algorithm>
#include <cmath>

#include "support/plants.hpp"
#include "support/test.hpp"

namespace goal_test {

using namespace flexplore;

constexpr double kDt = 0.02;
const Vector kTruth{{15, 1, 3}};

/// The test pendulum in continuous time, with noisy readings.
struct Rig {
  Vector read() {
    return x + noise * Vector::NullaryExpr(2, [&] { return generator.normal(); });
  }

  void apply(const Vector& u) {
    constexpr int kParts = 40;
    const auto rate = [&](const Vector& at) -> Vector {
      return test::pendulum(at, u) - friction * std::tanh(at[1] / 0.02) * Vector::Unit(2, 1);
    };
    for (int part = 0; part < kParts; ++part)
      x += kDt / kParts * rate(x + kDt / kParts / 2 * rate(x));
  }

  /// The steps until the explorer says done, or nothing.
  std::optional<std::int64_t> explore(Explorer& explorer, int steps) {
    for (int t = 0; t < steps; ++t) {
      apply(explorer.step(read().head(explorer.reading_size())));
      if (explorer.last_step().done) return explorer.steps();
    }
    return std::nullopt;
  }

  double noise = 0.01, friction = 0;
  Vector x = Vector::Zero(2);
  Generator generator{7};
};

Model guess() { return test::formula(test::Formula::pendulum, {12, 0.7, 2.5}); }

Options asking(double until) {
  return {.dt = kDt,
          .gamma = 1,
          .learner = learner::GaussNewton{},
          .integrator = Integrator::rk4,
          .until = until};
}

bool has(const std::string& text, const std::string& part) {
  return text.find(part) != std::string::npos;
}

TEST_CASE(
    "a run says done when its intervals are as tight as asked, about when it has said it would") {
  for (const bool one_sensor : {false, true}) {
    Options options = asking(0.005);
    if (one_sensor) options.measured = {0};
    Explorer explorer(guess(), options);
    Rig rig;
    CHECK(!explorer.outlook().steps_left);
    REQUIRE(!rig.explore(explorer, 250));
    const auto foreseen = static_cast<double>(250 + explorer.outlook().steps_left.value_or(0));
    const auto steps = static_cast<double>(rig.explore(explorer, 20'000).value_or(0));
    // The errors fall faster once a disturbance has been ruled out.
    CHECK(steps > foreseen / 5);
    CHECK(steps < 1.5 * foreseen);
    CHECK(explorer.outlook().steps_left == 0);
    double widest = 0;
    for (int i = 0; const ParameterEstimate& estimate : explorer.estimates()) {
      CHECK(estimate.value == doctest::Approx(kTruth[i++]).epsilon(0.01).scale(0));
      widest = std::max(widest, 1.96 * estimate.standard_error / estimate.value);
    }
    CHECK(widest > 0.005 / 1.5);
    CHECK(widest < 0.005 * 1.1);
  }
}

TEST_CASE("with a focus, only those parameters must be known") {
  Options options = asking(0.005);
  options.focus = {"theta[0]"};
  Explorer explorer(guess(), options);
  REQUIRE(Rig{}.explore(explorer, 300));
  CHECK(1.96 * explorer.estimates()[1].standard_error > 0.005);
}

TEST_CASE("a goal that is out of reach says why") {
  const auto cause = [](const Options& options, Rig rig) {
    Explorer explorer(guess(), options);
    CHECK(!rig.explore(explorer, 1200));
    CHECK(!explorer.outlook().steps_left);
    return explorer.outlook().out_of_reach;
  };
  Options options = asking(0.02);
  std::string said = cause(options, {.noise = 0.003, .friction = 0.3});
  CHECK_MESSAGE(has(said, "the model lacks a term that moves theta[1]"), said);
  options.integrator.reset();
  options.learner = learner::Adam{};
  said = cause(options, {});
  CHECK_MESSAGE(has(said, "Euler steps move theta[1]"), said);
  options = asking(0.001);
  options.forgetting = 0.99;
  said = cause(options, {});
  CHECK_MESSAGE(has(said, "raise `forgetting`"), said);
}

TEST_CASE("a rig that does not respond is never done") {
  Explorer explorer(guess(), asking(0.5));
  Rig rig;
  for (int t = 0; t < 600; ++t) explorer.step(rig.read());
  CHECK(!explorer.last_step().done);
  CHECK(explorer.outlook().out_of_reach == explorer.last_step().warning);
  CHECK(!explorer.last_step().warning.empty());
}

TEST_CASE("a goal changes none of Adam's inputs, and is met at the same step after a checkpoint") {
  Options options = asking(0.02);
  options.learner = learner::Adam{};
  Explorer whole(guess(), options), resumed(guess(), options);
  options.until.reset();
  Explorer plain(guess(), options);
  Rig rig{.noise = 0.002}, other = rig;
  rig.explore(whole, 130);
  other.explore(plain, 130);
  CHECK(rig.x == other.x);
  resumed.restore(whole.checkpoint());
  plain.restore(whole.checkpoint());
  other = rig;
  const auto steps = rig.explore(whole, 3000);
  REQUIRE(steps);
  CHECK(other.explore(resumed, 3000) == steps);
  CHECK(resumed.checkpoint() == whole.checkpoint());
}

TEST_CASE("a network is done when it predicts new transitions that well, and noise is a floor") {
  const Options options{.dt = kDt, .gamma = 1, .until = 0.1};
  Explorer explorer(test::network(2, 1, {16}), options), noisy(test::network(2, 1, {16}), options);
  Rig rig{.noise = 0};
  REQUIRE(rig.explore(explorer, 3000));
  Matrix rates(200, 2), errors(200, 2);
  for (int t = 0; t < rates.rows(); ++t) {
    const Vector x = rig.x, u = explorer.step(x), next = explorer.next_state(x, u);
    rig.apply(u);
    rates.row(t) = rig.x - x;
    errors.row(t) = rig.x - next;
  }
  CHECK((errors.colwise().norm().array() < 0.15 * rates.colwise().norm().array()).all());
  CHECK(!Rig{.noise = 0.02}.explore(noisy, 5000));
  CHECK(has(noisy.outlook().out_of_reach, "has stopped falling"));
}

TEST_CASE("a goal that cannot be followed is refused") {
  CHECK_REFUSED("until", Explorer(guess(), asking(0)));
  Options options = asking(0.1);
  options.bounds = {{"theta", 2, 2}};
  CHECK_REFUSED("needs a physical parameter that is learned", Explorer(guess(), options));
}

}  // namespace goal_test
