// Fitting logs of a few noisy sensors, and the trust that comes with each number.

#include <cmath>

#include "estimate/shooting.hpp"
#include "flexplore/fit.hpp"
#include "support/sensed.hpp"
#include "support/test.hpp"

namespace fit_sensors_test {

using namespace flexplore;
using test::holds_truth;
using test::mentions;

const test::Sensed& swing() { return test::sensed_machines()[0]; }

Log shaken(const test::Sensed& plant, int steps, double delay = 0) {
  test::Rig rig{plant.machine, delay};
  return plant.log_of(rig.shake(steps, 12), 0);
}

/// The pendulum under an input that is any function of time, by many short steps.
template <class Input, class Read>
Log driven(const test::Machine& machine, int rows, const Input& input, const Read& read) {
  constexpr int kParts = 20;
  test::Machine quick = machine;
  quick.substeps = 1;
  Log log{{"t", {}, {"u"}}};
  Vector x = Vector::Zero(2);
  for (int t = 0; t < rows; ++t) {
    const std::vector<double> values = read(x, input(t));
    log.columns.states.resize(values.size(), "y");
    log.times.push_back(t * machine.dt);
    log.values.insert(log.values.end(), values.begin(), values.end());
    log.values.push_back(input(t));
    for (int i = 0; i < kParts; ++i)
      x = quick.flow(x, Vector::Constant(1, input(t + (i + 0.5) / kParts)), 1.0 / kParts);
  }
  return log;
}

TEST_CASE("the slopes with observe, a linear hold and a delay are those of central differences") {
  const Model model = test::observed_pendulum({33, 0.5, 7, 0.4}, Engine::compiled);
  Log log = driven(
      swing().machine, 30, [](double t) { return std::sin(0.4 * t); },
      [](const Vector& x, double u) { return std::vector{x[0], 0.3 * x[1] + u}; });
  log.values[9] = std::nan("");
  const detail::Trajectory guess{Vector::Zero(2), Vector::Ones(2)};
  for (const Integrator integrator : {Integrator::euler, Integrator::rk4, Integrator::adaptive}) {
    const auto delay_line = detail::DelayLine::fixed(1.3).logged(InputHold::linear, false);
    detail::Shooting simulation(
        {detail::Dynamics(model, integrator, 1).with(delay_line), {model, {}, {}}, &guess}, log,
        detail::cut(detail::stretches(log), 12));
    const Vector values{{33, 0.5, 7, 0.4}};
    simulation.fit_starts(values, 20);
    Vector expected(4), backward, forward;
    for (int i = 0; i < 4; ++i) {
      const Vector step = 1e-5 * Vector::Unit(4, i);
      expected[i] = (simulation.loss(values + step) - simulation.loss(values - step)) / 2e-5;
    }
    simulation.loss(values);
    simulation.gradient(backward);
    CHECK((backward - expected).norm() < 1e-6 * expected.norm());

    // With the first states eliminated, it is the slope along the way that they then take.
    Matrix curvature;
    simulation.normal_equations(forward, curvature);
    CHECK((forward - expected).norm() < 0.05 * expected.norm());
  }
}

TEST_CASE("one column gives the parameters, errors at their bound, and a free run at the noise") {
  for (const int index : {0, 5}) {
    const test::Sensed& plant = test::sensed_machines()[index];
    test::Rig rig{plant.machine};
    const Log log = plant.log_of(rig.shake(400, 12), 0);
    const Log other = plant.log_of(rig, 1);
    const FitResult result =
        fit(plant.machine.model(index), log,
            {.test = &other, .integrator = Integrator::rk4, .measured = {plant.state}});
    CHECK(result.converged);
    CHECK(result.warnings.empty());
    CHECK(holds_truth(result.estimates, plant.machine.truth, 0.1));
    CHECK(result.estimates[0].standard_error / plant.bound(rig)[0] ==
          doctest::Approx(1).epsilon(0.15));
    CHECK(result.simulation_rmse[0] < 1.3 * plant.noise);
    CHECK(result.simulated.times == other.times);
  }
}

TEST_CASE("a smooth input needs the linear hold, and a reading may see the input of its own row") {
  const auto smooth = [](double t) { return std::sin(0.07 * t) + std::sin(0.19 * t); };
  const Log log = driven(swing().machine, 150, smooth,
                         [](const Vector& x, double /*u*/) { return std::vector{x[0]}; });
  const auto error = [&](InputHold hold) {
    const Model model = swing().machine.model(0);
    fit(model, log,
        {.integrator = Integrator::rk4, .measured = {0}, .noise = {1e-3}, .input_hold = hold});
    return swing().machine.error(model);
  };
  CHECK(error(InputHold::linear) < 3e-3);
  CHECK(error(InputHold::zero) > 3e-2);
  // A sensor without any noise shows that the input is not quite linear between the rows.
  const FitResult exact =
      fit(swing().machine.model(0), log,
          {.integrator = Integrator::rk4, .measured = {0}, .input_hold = InputHold::linear});
  CHECK(holds_truth(exact.estimates, swing().machine.truth, 0.02));

  const Log direct = driven(
      swing().machine, 120, [&](double t) { return smooth(9 * std::floor(t / 3)); },
      [](const Vector& x, double u) { return std::vector{x[0], 0.3 * x[1] + u}; });
  const Model model = test::observed_pendulum({33, 0.5, 7, 0.4}, Engine::compiled);
  fit(model, direct, {.integrator = Integrator::rk4});
  CHECK((model.parameters() - Vector{{40, 0.4, 6, 0.3}}).norm() < 1e-3);
}

TEST_CASE("an unstable plant is fitted from its log under feedback") {
  test::Machine upright = swing().machine;
  upright.truth[0] = -40;
  test::Rig rig{upright};
  double dither = 0;
  for (int t = 0; t < 500; ++t) {
    if (t % 15 == 0) dither = rig.generator.uniform(-2, 2);
    rig.step([&](const Vector& x) { return Vector::Constant(1, dither - 15 * x[0] - 1.5 * x[1]); });
  }
  const Model model = upright.model(0);
  const FitResult result = fit(model, test::Sensed{upright, 0, 1e-3}.log_of(rig, 0),
                               {.integrator = Integrator::rk4, .measured = {0}});
  CHECK(result.failure.empty());
  for (const int i : {0, 2})
    CHECK(model.parameters()[i] == doctest::Approx(upright.truth[i]).epsilon(0.02));
}

TEST_CASE("a fit with sensors finds a delay, and keeps bounds") {
  const Log log = shaken(swing(), 300, 3.5);
  FitOptions options{.integrator = Integrator::rk4, .delay = kAutoDelay, .measured = {0}};
  const FitResult found = fit(swing().machine.model(0), log, options);
  CHECK(std::abs(found.delay - 3.5) < 0.5);
  CHECK(holds_truth(found.estimates, swing().machine.truth, 0.3));

  options.delay = 3.5;
  options.bounds = {{"theta[1]", 0.4, 0.4}, {"theta[2]", 0, 5.5}};
  const FitResult bounded = fit(swing().machine.model(0), log, options);
  CHECK(bounded.estimates[1].value == 0.4);
  CHECK(bounded.estimates[2].value == 5.5);
  CHECK(mentions(bounded.warnings, "theta[2] (5.5) against `bounds`"));
}

TEST_CASE("parameters of which the log shows only products are named together") {
  // The capacitor's voltage depends on R C and L C.
  const test::Sensed circuit{test::machines()[3], 1, 0.05};
  const FitResult result = fit(circuit.machine.model(0), shaken(circuit, 150),
                               {.integrator = Integrator::rk4, .measured = {1}});
  CHECK(mentions(result.warnings, "cannot tell theta[0], theta[1] and theta[2] apart"));
  for (const ParameterEstimate& estimate : result.estimates) {
    CHECK(std::isinf(estimate.standard_error));
  }
}

TEST_CASE("a fit that runs away says why, and leaves the model as it was") {
  Log log = shaken(swing(), 100);
  for (double& time : log.times) time *= 1e9;
  const Model model = swing().machine.model(0);
  const Vector theta = model.parameters();
  const FitResult result =
      fit(model, log, {.iterations = 2, .integrator = Integrator::rk4, .measured = {0}});
  CHECK(!result.converged);
  CHECK(mentions({result.failure}, "runs away"));
  CHECK(model.parameters() == theta);

  CHECK_REFUSED("the log has 1 outputs", fit(model, log, {.measured = {0, 1}}));
  CHECK_REFUSED("settle is 50", fit(model, log, {.measured = {0}, .settle = 50}));
}

TEST_CASE("the built-in network beats its linear part in any units, and saves like any model") {
  const test::Sensed spring{test::machines()[1], 0, 1e-3};
  Log log = shaken(spring, 500);
  for (std::size_t i = 0; i < log.values.size(); i += 2) log.values[i] = 3e5 + 1e4 * log.values[i];
  const Model model = Model::network({2, 1});
  FitOptions options{.iterations = 12, .measured = {0}};
  const FitResult result = fit(model, log, options);
  options.bounds = {{"out_weight", 0, 0}};
  CHECK(result.simulation_rmse[0] <
        0.5 * fit(Model::network({2, 1}), log, options).simulation_rmse[0]);

  const test::Folder folder;
  model.save(folder / "network.pt");
  const auto score = [&](const Model& scored) {
    return fit(scored, log, {.iterations = 0, .measured = {0}}).simulation_rmse[0];
  };
  const double again = score(Model(folder / "network.pt", {2, 1}));
  CHECK(again == doctest::Approx(score(model)));
  // The model has since been fitted to the held-out rows too.
  CHECK(again < 1.1 * result.simulation_rmse[0]);
}

TEST_CASE("a saved network scores on a test log as it did in its fit") {
  const test::Sensed spring{test::machines()[1], 0, 1e-3};
  const Log log = shaken(spring, 400), other = shaken(spring, 100);
  const Model model = Model::network({2, 1});
  const FitResult result = fit(model, log, {.iterations = 12, .test = &other, .measured = {0}});
  const test::Folder folder;
  model.save(folder / "network.pt");
  const FitResult again = fit(Model(folder / "network.pt", {2, 1}), log,
                              {.iterations = 0, .test = &other, .measured = {0}});
  CHECK(again.simulation_rmse[0] ==
        doctest::Approx(result.simulation_rmse[0]).scale(0).epsilon(0.1));
}

}  // namespace fit_sensors_test
