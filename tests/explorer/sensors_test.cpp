// Exploring with a few noisy sensors.

#include <cmath>
#include <numbers>

#include "support/sensed.hpp"
#include "support/test.hpp"

namespace sensors_test {
namespace {

using namespace flexplore;
using test::holds_truth;
using test::mentions;

const test::Sensed& swing() { return test::sensed_machines()[0]; }
const double kMissing = std::nan("");

/// Explores the pendulum, whose sensor reads `sense(step, true angle)`.
template <class Sense>
test::Rig sensed_run(Explorer& explorer, int steps, const Sense& sense, double delay = 0) {
  test::Rig rig{swing().machine, delay};
  for (int t = 0; t < steps; ++t) {
    rig.step([&](const Vector& x) {
      return explorer.step(Vector::Constant(1, sense(t, x[0] + 0.01 * rig.generator.normal())));
    });
  }
  return rig;
}

double plainly(int /*step*/, double angle) { return angle; }

TEST_CASE("one sensor gives errors at the Cramer-Rao bound, the noise, and the hidden state") {
  for (const int index : {0, 5, 6}) {
    const test::Sensed& plant = test::sensed_machines()[index];
    Explorer explorer(plant.machine.model(index), plant.options(index));
    test::Rig rig{plant.machine};
    plant.explore(rig, explorer, 300);
    const auto [estimates, warnings] = explorer.assess();
    CHECK(holds_truth(estimates, plant.machine.truth, 0.05));
    CHECK(warnings.empty());
    const Vector bound = plant.bound(rig);
    for (int i = 0; i < bound.size(); ++i) {
      CHECK(estimates[i].standard_error / bound[i] == doctest::Approx(1).epsilon(0.15));
    }
    CHECK(explorer.noise_std()[0] / plant.noise == doctest::Approx(1).epsilon(0.08));
    const auto truths = rig.log.points();
    for (int k = 0; k < rig.x.size(); ++k) {
      CHECK(std::abs(explorer.state()[k] - truths(299, k)) <
            0.03 * truths.col(k).cwiseAbs().maxCoeff());
    }
  }
}

TEST_CASE("readings may be missing, quantised, wrapped or wild") {
  constexpr double kTurn = 2 * std::numbers::pi;
  const std::vector<std::function<double(int, double)>> sensors{
      [](int t, double angle) { return t % 4 == 3 ? angle : kMissing; },
      [](int /*t*/, double angle) { return std::round(angle * 40) / 40; },
      [](int /*t*/, double angle) { return angle < 0 ? angle + kTurn : angle; },
      [](int t, double angle) {
        return t % 37 == 0 ? 1e4 : t % 50 == 20 ? 1e300 : t % 41 == 9 ? angle + 0.5 : angle;
      }};
  for (std::size_t i = 0; i < sensors.size(); ++i) {
    CAPTURE(i);
    Options options = swing().options(1);
    if (i == 2) options.angles = {0};
    Explorer explorer(swing().machine.model(1), options);
    sensed_run(explorer, 300, sensors[i]);
    CHECK(holds_truth(explorer.estimates(), swing().machine.truth, 0.1));
  }
}

TEST_CASE("a delay is given or found with sensors, and one that is ignored widens the errors") {
  for (const Delay delay : {Delay(2.5), kAutoDelay, Delay(0)}) {
    Options options = swing().options(2);
    options.delay = delay;
    Explorer explorer(swing().machine.model(2), options);
    sensed_run(explorer, 300, plainly, 2.5);
    const auto [estimates, warnings] = explorer.assess();
    const bool ignored = !delay.estimated && delay.steps == 0;
    CHECK(holds_truth(estimates, swing().machine.truth, ignored ? 2 : 0.1));
    CHECK(mentions(warnings, "`delay = kAutoDelay`") == ignored);
    if (delay.estimated) CHECK(std::abs(explorer.delay() - 2.5) < 0.3);
  }
}

TEST_CASE("every integrator works with sensors, and Euler says what it costs") {
  for (const Integrator integrator : {Integrator::euler, Integrator::adaptive}) {
    Options options = swing().options(3);
    options.integrator = integrator;
    Explorer explorer(swing().machine.model(3), options);
    sensed_run(explorer, 200, plainly);
    const auto [estimates, warnings] = explorer.assess();
    CHECK(holds_truth(estimates, swing().machine.truth, integrator == Integrator::euler ? 2 : 0.2));
    CHECK(mentions(warnings, "`integrator = Integrator::adaptive`") ==
          (integrator == Integrator::euler));
  }
}

TEST_CASE("observe has parameters and sees the input, on both engines and after saving") {
  const std::vector<double> start{33, 0.5, 7, 0.4};
  const test::Folder folder;
  test::observed_pendulum(start, Engine::compiled).save(folder / "model.pt");
  const auto run = [&](const Model& model, int steps) {
    Options options = swing().options(4);
    options.measured.clear();
    options.policy = policy::Prbs{18};
    Explorer explorer(model, options);
    test::Rig rig{swing().machine};
    for (int t = 0; t < steps; ++t) {
      rig.step([&](const Vector& x) {
        const Vector reading{{x[0], 0.3 * x[1] + (t > 0 ? rig.sent[0][0] : 0)}};
        return explorer.step(reading +
                             0.01 * Vector{{rig.generator.normal(), rig.generator.normal()}});
      });
    }
    return explorer;
  };
  const Model loaded(folder / "model.pt", {2, 1, Engine::compiled});
  CHECK(loaded.outputs() == 2);
  CHECK(holds_truth(run(loaded, 200).estimates(), {40, 0.4, 6, 0.3}, 0.05));
  const Vector fast = run(test::observed_pendulum(start, Engine::compiled), 8).model().parameters();
  const Vector slow = run(test::observed_pendulum(start, Engine::autograd), 8).model().parameters();
  CHECK(fast[3] != start[3]);
  CHECK((fast - slow).norm() < 1e-6);
  CHECK(Model(folder / "model.pt", {.states = 2, .inputs = 1, .observe = false}).outputs() == 0);
}

TEST_CASE("what the sensors cannot tell is named, and gets no number") {
  // The first tank does not feel the second.
  const test::Sensed upper{test::sensed_machines()[5].machine, 0, 0.01};
  Explorer explorer(upper.machine.model(0), upper.options(0));
  test::Rig rig{upper.machine};
  upper.explore(rig, explorer, 100);
  const auto [estimates, warnings] = explorer.assess();
  CHECK(estimates[0].identified);
  CHECK(!estimates[1].identified);
  CHECK(std::isinf(estimates[1].standard_error));
  CHECK(mentions(warnings, "too little about theta[1]"));
  CHECK(mentions(warnings, "cannot tell the state 1"));
}

TEST_CASE("the safety filter keeps a hidden state within its bounds") {
  const auto fastest = [](const Limits& limits) {
    Options options = swing().options(5);
    options.limits = limits;
    Explorer explorer(swing().machine.model(5), options);
    return sensed_run(explorer, 250, plainly).log.points().col(1).cwiseAbs().maxCoeff();
  };
  Limits limits = swing().machine.limits;
  CHECK(fastest(limits) > 3);
  limits.state_min = {-HUGE_VAL, -2};
  limits.state_max = {HUGE_VAL, 2};
  limits.state_horizon = 15;
  CHECK(fastest(limits) < 2);
}

TEST_CASE("a run with sensors resumes bit for bit, before and after its store is full") {
  Options options = swing().options(6);
  options.learner = learner::GaussNewton{100};
  options.delay = kAutoDelay;
  Explorer first(swing().machine.model(6), options);
  test::Rig rig{swing().machine};
  for (const int steps : {3, 60, 80}) {
    swing().explore(rig, first, steps);
    first.step(Vector::Constant(1, kMissing));
    Explorer second(swing().machine.model(7), options);
    second.restore(first.checkpoint());
    for (int t = 0; t < 15; ++t) {
      const Vector reading = Vector::Constant(1, rig.x[0] + 0.01 * t);
      REQUIRE(first.step(reading, {.reset = t == 9}) == second.step(reading, {.reset = t == 9}));
    }
    CHECK(first.checkpoint() == second.checkpoint());
  }
  options.measured = {1};
  CHECK_REFUSED("set of sensors",
                Explorer(swing().machine.model(7), options).restore(first.checkpoint()));
}

TEST_CASE("a long run goes on learning when its store is full") {
  Options options = swing().options(7);
  options.learner = learner::GaussNewton{120};
  options.policy = policy::Prbs{18};
  Explorer explorer(swing().machine.model(7), options);
  test::Rig rig{swing().machine};
  swing().explore(rig, explorer, 500);
  const auto estimates = explorer.estimates();
  CHECK(holds_truth(estimates, swing().machine.truth, 0.05));
  CHECK(estimates[1].standard_error < 1.3 * swing().bound(rig)[1]);
}

TEST_CASE("a warm start with sensors has the information of its log") {
  test::Rig rig{swing().machine};
  rig.shake(400, 15);
  Explorer explorer(swing().machine.make_model(swing().machine.truth, Engine::compiled),
                    swing().options(8));
  explorer.warm_start_from(swing().log_of(rig, 0));
  const Vector bound = swing().bound(rig);
  // The rate's deviation at rest under a unit input is that of the gain.
  CHECK(explorer.predictive_std(Vector::Zero(2), Vector::Ones(1))[1] / bound[2] ==
        doctest::Approx(1).epsilon(0.15));
  sensed_run(explorer, 20, plainly);
  CHECK(holds_truth(explorer.estimates(), swing().machine.truth, 0.1));
}

TEST_CASE("the built-in network learns a plant in its own units from one sensor") {
  Options options = swing().options(9);
  options.integrator = Integrator::euler;
  Explorer explorer(Model::network({2, 1}), options);
  const auto in_pascals = [](int /*step*/, double angle) { return 1e5 + 1e4 * angle; };
  test::Rig rig = sensed_run(explorer, 300, in_pascals);
  // Without readings, the estimate is a free run.
  const double from = rig.x[0];
  double errors = 0, moves = 0;
  for (int t = 0; t < 30; ++t) {
    rig.step([&](const Vector& x) {
      const Vector u = explorer.step(Vector::Constant(1, kMissing));
      errors += std::pow((explorer.state()[0] - 1e5) / 1e4 - x[0], 2);
      moves += std::pow(x[0] - from, 2);
      return u;
    });
  }
  CHECK(errors < 0.1 * moves);
}

TEST_CASE("parameters stay within their bounds under every learner") {
  const test::Machine& machine = swing().machine;
  for (int kind = 0; kind < 4; ++kind) {
    CAPTURE(kind);
    Options options = kind == 3 ? swing().options(0) : machine.options();
    if (kind == 0) options.learner = learner::Adam{.learning_rate = 0.3};
    if (kind == 1) options.learner = learner::LeastSquares{};
    options.bounds = {{"theta", 0}, {"theta[2]", 4, 5}};
    Explorer explorer(machine.make_model({35, -1, 4.5}, Engine::compiled), options);
    test::Rig rig{machine};
    for (int t = 0; t < 60; ++t) {
      kind == 3 ? swing().explore(rig, explorer, 1) : void(rig.explore(explorer, 1));
      const Vector& theta = explorer.model().parameters();
      REQUIRE((theta.minCoeff() >= 0 && theta[2] >= 4 && theta[2] <= 5));
    }
    CHECK(explorer.model().parameters()[2] == 5);
    CHECK(mentions(explorer.assess().warnings, "theta[2] (5) against `bounds`"));
  }
}

TEST_CASE("bad sensors and bounds are refused, and change nothing") {
  const Model model = swing().machine.model(0);
  const Vector theta = model.parameters();
  const auto with = [&](const auto& change) {
    Options options = swing().options(0);
    options.bounds = {{"theta[0]", 100}};
    change(options);
    return Explorer(model, options);
  };
  CHECK_REFUSED("an index in measured is 2", with([](Options& o) { o.measured = {2}; }));
  CHECK_REFUSED("noise has 2 values", with([](Options& o) { o.noise = {1, 1}; }));
  CHECK_REFUSED("noise is 0", with([](Options& o) { o.noise = {0}; }));
  CHECK_REFUSED("start has 1 value", with([](Options& o) { o.start = {1}; }));
  CHECK_REFUSED("noise has 1 value, expected 2",
                with([](Options& o) { o.measured = {}, o.noise = {1}; }));
  CHECK_REFUSED("needs the whole state",
                with([](Options& o) { o.learner = learner::LeastSquares{}; }));
  CHECK_REFUSED("no number lies between", with([](Options& o) { o.bounds = {{"theta", 2, 1}}; }));
  CHECK_REFUSED("contradict", with([](Options& o) { o.bounds.push_back({"theta", 0, 1}); }));
  CHECK_REFUSED("it has theta[0] to theta[2]", with([](Options& o) { o.bounds = {{"mass"}}; }));
  CHECK(model.parameters() == theta);

  Explorer explorer(model, swing().options(0));
  const std::string before = explorer.checkpoint();
  CHECK_REFUSED("x has 2 values, expected 1", explorer.step(Vector::Zero(2)));
  CHECK_REFUSED("NaN if it is missing", explorer.step(Vector::Constant(1, HUGE_VAL)));
  CHECK(explorer.checkpoint() == before);
}

}  // namespace
}  // namespace sensors_test
