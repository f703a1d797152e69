// The figures over many plants and fits come from tests/soak/design.cpp.

#include <algorithm>

#include "design/played.hpp"
#include "flexplore/fit.hpp"
#include "support/plants.hpp"
#include "support/test.hpp"

namespace {

using namespace flexplore;
using test::design_options;
using test::error_bounds;
using test::geometric_mean;
using test::Machine;
using test::mentions;
using test::played;
using test::promised;
using test::Sensed;
using test::true_model;

/// The pendulum, sampled more slowly, so that a short plan has several swings.
Sensed swing() {
  Sensed plant = test::sensed_machines()[0];
  plant.machine.dt = 0.04;
  plant.machine.substeps = 1;
  plant.machine.limits = {{-0.5}, {0.5}};
  return plant;
}

TEST_CASE("a plan beats a binary signal at its best hold, and promises what the bound allows") {
  constexpr int kSteps = 200;
  const Sensed plant = swing();
  const Model model = true_model(plant.machine);
  const Vector theta = model.parameters();
  const Design plan = design(model, design_options(plant), {.steps = kSteps, .effort = 0.4});
  CHECK(model.parameters() == theta);
  CHECK(!model.timing());
  CHECK(plan.warnings.empty());
  CHECK(plan.timing.integrator == Integrator::adaptive);

  const auto gain = [&](const Sensed& real) {
    double best = HUGE_VAL;
    for (const int hold : {4, 8, 12, 20}) {
      const Vector errors = Vector::NullaryExpr(3, [&](Eigen::Index seed) {
        return geometric_mean(
            error_bounds(real, test::binary_signal(real.machine, kSteps, hold, seed)));
      });
      best = std::min(best, geometric_mean(errors));
    }
    return best / geometric_mean(error_bounds(real, plan.inputs()));
  };
  CHECK(gain(plant) > 1.8);
  for (int seed = 0; seed < 3; ++seed) CHECK(gain(test::mistaken(plant, 0.2, seed)) > 1);

  const Vector ratios = promised(plan).cwiseQuotient(error_bounds(plant, plan.inputs()));
  CHECK(ratios.minCoeff() > 0.8);
  CHECK(ratios.maxCoeff() < 1.3);
}

TEST_CASE("gamma, the input bounds and the rate hold exactly, from rest to rest") {
  Matrix theta(2, 4);
  theta << -1, 2, 1, 0, -2, -1, 0.5, 1;
  const Model model = test::matrix_model(theta);
  const Options options{.dt = 0.1,
                        .gamma = 1.3,
                        .limits = {{0.1, -1}, {1.2, 0.9}, {0.3, 0.7}},
                        .seed = 4,
                        .integrator = Integrator::euler};
  const DesignOptions request{.steps = 40, .roughness = 0, .effort = 0.2};
  const Design plan = design(model, options, request);
  const Matrix inputs = plan.inputs();
  REQUIRE(inputs.rows() == 40);
  const Eigen::RowVector2d rest(0.1, 0);
  Eigen::RowVector2d before = rest;
  for (const auto& u : inputs.rowwise()) {
    CHECK(u.norm() <= 1.3);
    CHECK((u[0] >= 0.1 && u[0] <= 1.2 && u[1] >= -1 && u[1] <= 0.9));
    CHECK((std::abs(u[0] - before[0]) <= 0.3 && std::abs(u[1] - before[1]) <= 0.7));
    before = u;
  }
  CHECK(before == rest);
  CHECK(inputs.rowwise().norm().maxCoeff() > 1.29);
  CHECK(plan.noise_is_assumed);
  CHECK(plan.noise.size() == 2);
  CHECK(design(model, options, request).inputs() == inputs);
}

TEST_CASE("state bounds hold on plants that are 20% off, with a delay, and after the end") {
  const Sensed plant = swing();
  Options options = design_options(plant);
  options.delay = 2.5;
  options.limits.state_min = {-0.3, -HUGE_VAL};
  options.limits.state_max = {0.4, HUGE_VAL};
  options.limits.state_horizon = 15;
  const Design plan = design(true_model(plant.machine), options, {.steps = 80, .effort = 0.15});
  CHECK(plan.warnings.empty());
  CHECK(test::relative_error(plan.plan.points(),
                             played(plant.machine, plan.inputs(), 2.5).log.points()) < 1e-4);

  Matrix inputs = Matrix::Zero(95, 1);
  inputs.topRows(80) = plan.inputs();
  double low = 0, high = 0;
  for (int point = 0; point < 27; ++point) {
    Machine real = plant.machine;
    for (int i = 0, digits = point; i < 3; ++i, digits /= 3)
      real.truth[i] *= 0.8 + 0.2 * (digits % 3);
    const Vector angles = played(real, inputs, 2.5).log.points().col(0);
    low = std::min(low, angles.minCoeff());
    high = std::max(high, angles.maxCoeff());
  }
  CHECK((low >= -0.3 && high <= 0.4));
  CHECK((low < -0.27 || high > 0.36));
}

TEST_CASE("bounds that cannot be kept are refused, or named if only a rough model breaks them") {
  // The state settles at the input over the parameter, and the input cannot stop.
  const Model model = test::formula(test::Formula::dampers, {1});
  Options options{.dt = 0.2,
                  .limits = {.input_min = {1}, .input_max = {2}, .state_max = {0.9}},
                  .integrator = Integrator::euler};
  CHECK_REFUSED("within the state bounds: in the best, state 0 reaches 0.99",
                design(model, options, {.steps = 25, .effort = 0.1}));
  CHECK(model.parameters()[0] == 1);
  options.limits.state_max = {1.1};
  const Design plan = design(model, options, {.steps = 25, .effort = 0.1});
  CHECK(plan.plan.points().col(0).maxCoeff() <= 1.1);
  CHECK(mentions(plan.warnings, "may not if its parameters are 20% off: then state 0 reaches 1.2"));
}

TEST_CASE("parameters that no input tells apart are named, and get no number") {
  const Model model = test::formula(test::Formula::twins, {-1, -2, 1});
  Options options{.dt = 0.1, .gamma = 1, .integrator = Integrator::euler, .measured = {0}};
  const DesignOptions request{.steps = 60, .roughness = 0, .effort = 0.2};
  const Design plan = design(model, options, request);
  CHECK(mentions(plan.warnings, "cannot tell " + model.parameter_name(0) + " and " +
                                    model.parameter_name(1) + " apart"));
  CHECK((std::isinf(promised(plan)[0]) && std::isinf(promised(plan)[1])));
  CHECK(promised(plan)[2] < 0.05);

  options.bounds = {{model.parameter_name(0), -1.5, -1.5}};
  const Design fixed = design(model, options, request);
  CHECK(fixed.warnings.empty());
  CHECK((fixed.estimates[0].value == -1.5 && promised(fixed)[0] == 0));
  CHECK(promised(fixed)[1] < 0.1);
}

TEST_CASE("a focus and a warm start each turn the plan to what is wanted") {
  // Each input moves its own state, and gamma must be shared between them.
  Matrix theta(2, 4);
  theta << -1, 0, 1, 0, 0, -1, 0, 1;
  const Model model = test::matrix_model(theta);
  Options options{.dt = 0.2, .gamma = 1, .integrator = Integrator::euler};
  const auto name = [&](int row, int column) { return model.parameter_name(4 * row + column); };
  for (const auto& [row, column] : {std::pair(0, 1), {0, 3}, {1, 0}, {1, 2}})
    options.bounds.push_back({name(row, column), 0, 0});
  const auto share_of_second = [](const Design& plan) {
    return plan.inputs().col(1).squaredNorm() / plan.inputs().squaredNorm();
  };
  DesignOptions request{.steps = 50, .roughness = 0, .effort = 0.2};

  options.focus = {name(0, 0)};
  CHECK(share_of_second(design(model, options, request)) < 0.2);
  options.focus.clear();

  // A log of the first input alone, on a plant whose first gain is 1.15.
  Log log{{"t", {"a", "b"}, {"u", "v"}}};
  Generator generator(0);
  double x = 0;
  for (int t = 0; t < 150; ++t) {
    const double u = t % 20 < 10 ? 1 : -1;
    log.times.push_back(0.2 * t);
    log.values.insert(log.values.end(),
                      {x + 0.03 * generator.normal(), 0.03 * generator.normal(), u, 0});
    x += 0.2 * (1.15 * u - x);
  }
  request.warm_start = &log;
  Design next;
  double share = 0;
  // So short a search varies with its seed.
  for (options.seed = 0; options.seed < 4; ++options.seed) {
    next = design(model, options, request);
    share += share_of_second(next) / 4;
  }
  CHECK(share > 0.8);
  CHECK(!next.noise_is_assumed);
  CHECK(next.noise[0] == doctest::Approx(0.03).scale(0).epsilon(0.2));
  CHECK(next.estimates[2].value == doctest::Approx(1.15).epsilon(0.01));
  CHECK(model.parameters()[2] == 1);
}

TEST_CASE("a bad request is refused with its cause") {
  const Sensed plant = swing();
  const Model model = true_model(plant.machine);
  const auto with = [&](const auto& change, DesignOptions request = {.steps = 20}) {
    Options options = design_options(plant);
    change(options);
    return design(model, options, request);
  };
  const auto as_it_is = [](Options& /*options*/) {};
  CHECK_REFUSED("steps is 0", with(as_it_is, {}));
  CHECK_REFUSED("roughness is 1", with(as_it_is, {.steps = 20, .roughness = 1}));
  CHECK_REFUSED("effort is 0", with(as_it_is, {.steps = 20, .effort = 0}));
  CHECK_REFUSED("dt is 0", with([](Options& o) { o.dt = 0; }));
  CHECK_REFUSED("unbounded", with([](Options& o) { o.limits = {}; }));
  CHECK_REFUSED("no input free", with([](Options& o) { o.limits = {{1}, {1}}; }));
  CHECK_REFUSED("know the delay", with([](Options& o) { o.delay = kAutoDelay; }));
  CHECK_REFUSED("a delay of 15", with([](Options& o) { o.delay = 15; }));
  CHECK_REFUSED("noise has 2 values", with([](Options& o) { o.noise = {1, 1}; }));
  CHECK_REFUSED("start has 1 value", with([](Options& o) { o.start = {1}; }));
  CHECK_REFUSED("state 0 starts at 0", with([](Options& o) { o.limits.state_min = {1, -1}; }));
  CHECK_REFUSED("no trainable parameter \"mass\"", with([](Options& o) { o.focus = {"mass"}; }));
  CHECK_REFUSED("whole number of points", with([](Options& o) { o.target = {1, 2}; }));
  CHECK_REFUSED("fix every parameter", with([](Options& o) { o.bounds = {{"theta", 1, 1}}; }));
  const Log whole = played(plant.machine, Matrix::Ones(5, 1)).log;
  CHECK_REFUSED("has 2 readings", with(as_it_is, {.steps = 20, .warm_start = &whole}));
  CHECK_REFUSED("cannot take a step", design(test::formula(test::Formula::logarithm, {1, 1}),
                                             {.dt = 0.1, .gamma = 1}, {.steps = 20}));
}

}  // namespace
