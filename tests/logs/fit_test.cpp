#include "flexplore/fit.hpp"

#include <algorithm>
#include <cmath>

#include "estimate/shooting.hpp"
#include "flexplore/explorer.hpp"
#include "flexplore/generator.hpp"
#include "logs/pendulum.hpp"
#include "support/test.hpp"

namespace fit_test {

using namespace flexplore;
namespace pendulum = test::logged_pendulum;

struct Recording {
  int rows = 600;
  double dt = 0.02;
  double jitter = 0;  ///< of dt
  double amplitude = 3;
  double bias = 0;   ///< of the input
  double noise = 0;  ///< on the speed
  std::uint64_t seed = 0;
};

Log record(const Recording& recording, Log log = pendulum::empty_log()) {
  Generator generator(recording.seed);
  if (!log.times.empty()) log.breaks.push_back(log.times.size());
  Vector x = Eigen::Vector2d(0.5, 0);
  double time = 0, u = 0;
  for (int row = 0; row < recording.rows; ++row) {
    if (row % 20 == 0) u = recording.bias + recording.amplitude * generator.uniform(-1, 1);
    const double speed = x[1] + recording.noise * generator.normal();
    pendulum::add_row(log, time, Eigen::Vector2d(pendulum::wrap(x[0]), speed), u);
    const double dt = recording.dt * (1 + recording.jitter * generator.uniform(-1, 1));
    pendulum::advance(x, u, dt);
    time += dt;
  }
  return log;
}

double distance_to_truth(const Model& model) {
  return (model.parameters() - Eigen::Vector3d(pendulum::kTruth.data())).norm();
}

bool warns(const FitResult& result, const std::string& text) {
  return std::ranges::any_of(result.warnings, [&](const std::string& warning) {
    return warning.find(text) != std::string::npos;
  });
}

/// These logs come from Euler steps.
bool only_announces_euler(const FitResult& result) {
  return result.warnings.size() == 1 && warns(result, "Euler steps explain the log");
}

TEST_CASE("both sweeps give the gradient that central differences give") {
  const Log log = record({.rows = 40, .jitter = 0.5, .noise = 0.1});
  const std::vector<int> angles{0};
  const Model model = pendulum::physical_model();
  detail::Shooting simulation({{model, Integrator::euler, 1}, {model, {0, 1}, angles}}, log,
                              detail::cut(detail::stretches(log), 15));
  const Vector theta = Eigen::Vector3d(9, 0.3, 1);
  Vector expected(3), backward, forward;
  for (int i = 0; i < 3; ++i) {
    const Vector step = 1e-5 * Vector::Unit(3, i);
    expected[i] = (simulation.loss(theta + step) - simulation.loss(theta - step)) / 2e-5;
  }
  simulation.loss(theta);
  simulation.gradient(backward);
  Matrix curvature;
  simulation.normal_equations(forward, curvature);
  CHECK((backward - expected).norm() < 1e-7 * expected.norm());
  CHECK((forward - expected).norm() < 1e-7 * expected.norm());
}

TEST_CASE("a fit finds the true parameters from two logs with uneven steps") {
  const Log log = record({.rows = 130, .jitter = 0.5, .seed = 1}, record({.rows = 170}));
  for (const Engine engine : {Engine::compiled, Engine::autograd}) {
    const Model model = pendulum::physical_model(engine);
    const FitResult result = fit(model, log, {.horizon = 3});
    CHECK(distance_to_truth(model) < 1e-6);
    CHECK(result.converged);
    CHECK(result.integrator == Integrator::euler);
    CHECK(only_announces_euler(result));
    CHECK(result.rows_used == 300);
    CHECK(result.rmse[0] < 1e-8);
  }
}

TEST_CASE("Euler steps are recognised in a log so long that they are first tried on a part") {
  const Model model = pendulum::physical_model();
  CHECK(fit(model, record({.rows = 8000}), {.horizon = 4, .angles = {0}}).integrator ==
        Integrator::euler);
  CHECK(distance_to_truth(model) < 1e-6);
}

TEST_CASE("an angle may wrap, and a warning says when that was not declared") {
  const Log log = record({.bias = 5});
  const Model model = pendulum::physical_model();
  CHECK(warns(fit(model, log), "q jumps by about 2 pi"));
  CHECK(only_announces_euler(fit(model, log, {.angles = {0}})));
  CHECK(distance_to_truth(model) < 1e-6);
}

TEST_CASE("windows see through noise, and a one-step fit that fails on them is warned of") {
  const Log log = record({.rows = 4000, .dt = 0.002, .noise = 0.3});
  for (const int horizon : {1, 400}) {
    const Model filtered = pendulum::physical_model();
    fit(filtered, log, {.horizon = horizon});
    CHECK(distance_to_truth(filtered) < 1.5);
  }

  // Weights are fitted by simulation alone.
  const Model windows = pendulum::model_of_weights(), steps = pendulum::model_of_weights();
  fit(windows, log, {.horizon = 400});
  fit(steps, log, {.horizon = 1});
  CHECK(distance_to_truth(windows) < 0.1 * distance_to_truth(steps));
  CHECK(distance_to_truth(steps) > 20);
  CHECK(warns(fit(steps, log, {.horizon = 1}), "over 50 steps the fit predicts worse"));
}

TEST_CASE("a fit that spoils a good model is warned of") {
  Log log = record({});
  for (std::size_t i = 2; i < log.values.size(); i += 3) log.values[i] *= 1.2;
  Model model = pendulum::physical_model();
  model.set_parameters(Eigen::Vector3d(pendulum::kTruth.data()));
  CHECK(only_announces_euler(fit(model, record({}))));
  const Log unseen = record({.seed = 1});
  CHECK(warns(fit(model, log, {.test = &unseen}), "worse than the model did before"));
}

TEST_CASE("the error is that of a plain simulation of the test log") {
  const Log log = record({}), test = record({.rows = 101, .seed = 1});
  Model model = pendulum::physical_model();
  model.set_parameters(Eigen::Vector3d(-20, 0, 0));
  const FitResult result = fit(model, log, {.horizon = 25, .iterations = 0, .test = &test});

  double sum = 0, sum_still = 0;
  const Matrix points = test.points();
  for (int first = 0; first < 100; first += 25) {
    double q = points(first, 0), v = points(first, 1);
    for (int row = first + 1; row <= first + 25; ++row) {
      std::tie(q, v) = std::pair(q + 0.02 * v, v + 0.02 * 20 * std::sin(q));
      sum += std::pow(q - points(row, 0), 2);
      sum_still += std::pow(points(first, 0) - points(row, 0), 2);
    }
  }
  CHECK(result.rmse[0] == doctest::Approx(std::sqrt(sum / 100)));
  CHECK(result.rmse_no_model[0] == doctest::Approx(std::sqrt(sum_still / 100)));
  CHECK(result.rows_held_out == 101);
  CHECK(warns(result, "worse than no model"));
}

TEST_CASE("held-out rows do not move the fit that is scored on them") {
  Log log = record({.rows = 501});
  for (int row = 201; row < 250; ++row) log.values[3 * row + 1] += 5;
  const FitResult result = fit(pendulum::physical_model(), log, {.integrator = Integrator::euler});
  CHECK(result.rows_held_out == 102);
  CHECK(result.rmse[0] < 1e-6);
  CHECK(result.rmse[1] == doctest::Approx(std::sqrt(49 * 25 / 100.0)));
}

TEST_CASE("after the held-out check, every row counts") {
  // The input is zero except in held-out rows, so only those show its gain.
  Log log = pendulum::empty_log();
  Vector x = Eigen::Vector2d(1, 0);
  for (int row = 0; row < 501; ++row) {
    const double u = row > 205 && row < 245 ? 2 : 0;
    pendulum::add_row(log, 0.02 * row, x, u);
    pendulum::advance(x, u, 0.02);
  }
  for (const Model& model : {pendulum::physical_model(), pendulum::model_of_weights()}) {
    const FitResult result = fit(model, log, {.integrator = Integrator::euler});
    CHECK(distance_to_truth(model) < 1e-4);
    CHECK(result.rows_used == 501);
    CHECK(result.rmse[1] > 0.1);
  }
}

TEST_CASE("a fit recovers from a start that runs away, and from other units") {
  Model model = pendulum::physical_model();
  model.set_parameters(Eigen::Vector3d(0, -500, 0));
  fit(model, record({}));
  CHECK(distance_to_truth(model) < 1e-6);

  for (const double unit : {1e-6, 1e6}) {
    Log log = record({});
    for (std::size_t i = 2; i < log.values.size(); i += 3) log.values[i] *= unit;
    model.set_parameters(Vector::Zero(3));
    fit(model, log);
    CHECK(model.parameters()[2] * unit == doctest::Approx(3));
    CHECK(model.parameters()[0] == doctest::Approx(15));
  }
}

TEST_CASE("networks are fitted, small and large") {
  const Log log = record({.rows = 1000});
  for (const int hidden : {8, 64}) {
    CAPTURE(hidden);
    const FitResult result = fit(pendulum::network_model(hidden, 0), log, {.iterations = 15});
    CHECK(result.rmse[0] < 0.1 * result.rmse_no_model[0]);
    CHECK(result.converged != warns(result, "still improving"));
  }
}

TEST_CASE("a long log is thinned, and a short one is not held out") {
  const Model model = pendulum::physical_model();
  const FitResult thinned = fit(model, record({.rows = 20000}), {.angles = {0}, .max_rows = 500});
  CHECK(thinned.rows_used == 2 * 10 * 51);
  CHECK(distance_to_truth(model) < 1e-6);
  const FitResult single = fit(model, record({.rows = 30}), {.horizon = 50});
  CHECK(single.rows_held_out == 0);
  CHECK(warns(single, "one window"));
}

TEST_CASE("a fit that throws leaves the model as it was") {
  const Model model = pendulum::physical_model();
  Log log = record({});
  CHECK_REFUSED("horizon is 0", fit(model, log, {.horizon = 0}));
  CHECK_REFUSED("angles", fit(model, log, {.angles = {2}}));
  CHECK_REFUSED("no transition", fit(model, record({.rows = 1})));
  CHECK_REFUSED("stop", fit(model, log, {.progress = [](int, double) { throw BadInput("stop"); }}));
  log.times[7] = 0;
  CHECK_REFUSED("does not rise at row 7", fit(model, log));
  log.columns.inputs.clear();
  CHECK_REFUSED("0 inputs", fit(model, log));
  CHECK(model.parameters().isZero(0));
}

TEST_CASE("after a warm start, exploration seeks what the log lacks") {
  // The log has only positive inputs, and a network cannot know what negative ones do.
  const Log log = record({.amplitude = 0.5, .bias = 1.5});
  const Model model = pendulum::network_model(8, 0);
  fit(model, log, {.iterations = 5});
  const auto negative_share = [&](bool warm) {
    Explorer explorer(model,
                      {.dt = 0.02, .gamma = 2, .learner = learner::Adam{.learning_rate = 0}});
    if (warm) explorer.warm_start(log.points());
    Vector x = Eigen::Vector2d(0.3, 0);
    int negative = 0;
    for (int step = 0; step < 20; ++step) {
      const double u = explorer.step(x)[0];
      negative += u < 0 ? 1 : 0;
      pendulum::advance(x, u, 0.02);
    }
    return negative / 20.0;
  };
  CHECK(negative_share(true) >= 0.9);
  CHECK(negative_share(false) <= 0.75);
}

}  // namespace fit_test
