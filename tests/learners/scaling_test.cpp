// Learning in the plant's own units, and Adam's memory.

#include <cmath>

#include "estimate/learners/replay.hpp"
#include "support/plants.hpp"
#include "support/test.hpp"

namespace scaling_test {

using flexplore::Explorer;
using flexplore::Generator;
using flexplore::Options;
using test::Matrix;
using test::Vector;
namespace learner = flexplore::learner;
namespace policy = flexplore::policy;

/// A gas in a heated vessel that leaks: kelvin, pascals and watts.
Vector vessel(const Vector& x, const Vector& u) {
  const double warmth = (x[0] - 300) / 50, excess = (x[1] - 2e5) / 1e4;
  return Vector{{0.5 * (u[0] / 500 - 2 - warmth - 0.5 * warmth * std::abs(warmth)),
                 150 * (std::tanh(2 * warmth) - excess)}};
}

const Vector kCold{{300, 2e5}};
const Options kVessel{.dt = 10, .limits = {.input_min = {500}, .input_max = {1500}}};

/// The square error of the rates over their square, in a box around the middle.
double vessel_error(const test::Model& model) {
  Generator generator(5);
  Vector error = Vector::Zero(2), size = error;
  for (int i = 0; i < 100; ++i) {
    const Vector x{{generator.uniform(280, 320), generator.uniform(1.97e5, 2.03e5)}};
    const Vector u{{generator.uniform(500, 1500)}};
    error += (model.rate(x, u) - vessel(x, u)).cwiseAbs2();
    size += vessel(x, u).cwiseAbs2();
  }
  return error.cwiseQuotient(size).mean();
}

test::Model explored(const test::Model& model, const Options& options, int steps) {
  Explorer explorer(model, options);
  test::Run{vessel, kCold, options.dt}.explore(explorer, steps);
  return model;
}

TEST_CASE("a plain network learns raw units, and then is not disturbed") {
  for (const flexplore::LearnerChoice& choice :
       {flexplore::LearnerChoice(learner::Adam{}), {learner::GaussNewton{}}}) {
    Options options = kVessel;
    options.learner = choice;
    const test::Model model = test::network(2, 1, {8});
    CHECK(vessel_error(model) > 0.9);
    const double learned = vessel_error(explored(model, options, 200));
    CHECK(learned < 0.02);

    options.seed = 1;
    Explorer again(model, options);
    test::Run run{vessel, kCold, options.dt};
    for (int t = 0; t < 20; ++t) {
      run.explore(again, 2);
      CHECK(vessel_error(model) < 3 * learned);
    }
  }
}

TEST_CASE("a frozen network keeps its weights, in any units") {
  const test::Model model = test::network(2, 1, {8});
  const Vector drawn = model.parameters();
  Options options = kVessel;
  options.learner = learner::Adam{.learning_rate = 0};
  CHECK(explored(model, options, 20).parameters() == drawn);
}

TEST_CASE("a network in raw units resumes bit for bit, while M is taking in new units") {
  for (const flexplore::LearnerChoice& choice :
       {flexplore::LearnerChoice(learner::Adam{}), {learner::GaussNewton{}}}) {
    Options options = kVessel;
    options.learner = choice;
    Explorer first(test::network(2, 1, {4}), options);
    Vector x = kCold;
    for (int t = 0; t < 40; ++t) {
      Explorer second(test::network(2, 1, {4}, 1), options);
      second.restore(first.checkpoint());
      for (int k = 0; k < 2; ++k, t += 2) {
        const Vector u = first.step(x);
        CHECK(second.step(x) == u);
        x += options.dt * vessel(x, u);
      }
      CHECK(second.checkpoint() == first.checkpoint());
    }
  }
}

TEST_CASE("Adam finds physical constants of any size") {
  for (const double unit : {1e-4, 1e4}) {
    const Vector truth{{15 * unit, unit, 3 * unit}};
    const test::Model model =
        test::formula(test::Formula::pendulum, {20 * unit, 0.6 * unit, 2 * unit});
    Explorer explorer(model, {.dt = 0.05, .gamma = 1, .policy = policy::Random{}});
    Generator generator(0);
    // Each transition starts anew, as no one period suits both units.
    Vector x = Vector::Zero(2);
    for (int t = 0; t < 150; ++t) {
      const Vector start{{generator.uniform(-1, 1), generator.uniform(-3, 3)}};
      const Vector u = explorer.step(start, {.reset = true, .before_jump = x});
      x = start + 0.05 * Vector{{start[1], unit * test::pendulum(start, u)[1]}};
    }
    CHECK(test::relative_error(model.parameters(), truth) < 1e-3);
  }
}

TEST_CASE("Adam keeps what it has learned through a long rest") {
  const test::Model model = test::network(2, 1, {8});
  Explorer explorer(model, kVessel);
  test::Run{vessel, kCold, kVessel.dt}.explore(explorer, 200);
  const double learned = vessel_error(model);
  const Vector balance{{1000}};
  for (int t = 0; t < 600; ++t) explorer.step(kCold, {.applied = balance, .reset = t == 0});
  CHECK(vessel_error(model) < 2 * learned);
}

TEST_CASE("with forgetting, Adam follows a plant that changes") {
  for (const double forgetting : {0.95, 0.99}) {
    const test::Model model = test::formula(test::Formula::pendulum, {14, 1.2, 2.5});
    Explorer explorer(model, {.dt = 0.05, .gamma = 1, .forgetting = forgetting});
    test::Run run{test::pendulum, Vector::Zero(2), 0.05};
    run.explore(explorer, 200);
    run.rate = [](const Vector& x, const Vector& u) { return test::pendulum(x, 2 * u); };
    run.explore(explorer, 700);
    CHECK(test::relative_error(model.parameters(), Vector{{15, 1, 6}}) < 0.01);
  }
}

TEST_CASE("a batch has the newest transition, and the others' ages are those of the memory") {
  const flexplore::detail::Dynamics dynamics(test::matrix_model(Matrix::Zero(1, 2)),
                                             flexplore::Integrator::euler, 1);
  constexpr int kSteps = 20'000;
  for (const auto& [forgetting, mean_age] : {std::pair(1.0, kSteps / 2.0), {0.999, 1000}}) {
    flexplore::detail::Replay replay(dynamics, 1000, forgetting);
    Generator generator(0);
    for (int t = 0; t < kSteps; ++t)
      replay.keep(Vector::Constant(2, t), Vector::Zero(1), generator);
    CHECK(replay.memory().size() <= 2048);
    const int count = replay.draw(1000, Vector::Constant(2, kSteps), Vector::Zero(1), generator);
    const auto times = replay.points().col(0).head(count);
    CHECK(times.maxCoeff() == kSteps);
    CHECK(kSteps - times.mean() == doctest::Approx(mean_age).epsilon(0.1));
  }
}

}  // namespace scaling_test
