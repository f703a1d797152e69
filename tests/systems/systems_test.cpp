#include <Eigen/LU>
#include <cmath>

#include "experiment/recorder.hpp"
#include "flexplore/explorer.hpp"
#include "registry/registry.hpp"
#include "support/test.hpp"
#include "systems/benchmark.hpp"
#include "zoo/samples.hpp"

namespace systems_test {

using namespace flexplore;
using namespace flexplore::systems;

Vector drawn(Generator& generator, Eigen::Index size) {
  return Vector::NullaryExpr(size, [&] { return generator.normal(); });
}

/// The derivative of `energy` along the plant's motion.
double power(const Benchmark& plant, VectorIn x, VectorIn u, double (*energy)(const Vector&)) {
  const Vector nudge = 1e-6 * plant.rate(x, u, 0);
  return (energy(x + nudge) - energy(x - nudge)) / 2e-6;
}

/// The largest difference between the plant and its model with these parameters.
double mismatch(const Benchmark& plant, VectorIn theta) {
  Model model = plant.make_model(Engine::compiled);
  model.set_parameters(theta);
  Generator generator(1);
  const Vector x = drawn(generator, model.states()), u = drawn(generator, model.inputs());
  return (model.rate(x, u) - plant.rate(x, u, 0)).cwiseAbs().maxCoeff();
}

TEST_CASE("every system explores on the compiled engine, and draws itself") {
  for (const std::string name :
       {"pendulum", "pendulum-physical", "cartpole", "quadrotor", "arm", "star", "chain-1", "chain",
        "linear", "continuous-pendulum", "van-der-pol", "dc-motor"}) {
    CAPTURE(name);
    const auto system = make_system(name, 0);
    const Description& about = system->description();
    Explorer explorer(system->make_model(Engine::compiled), about.options);
    const auto run = experiment::explore(*system, explorer, {.name = name, .steps = about.steps});
    CHECK(run.error < run.errors.y.front());
    CHECK(run.inputs.colwise().norm().maxCoeff() <= about.options.gamma * (1 + 1e-12));
    CHECK_FALSE(system->draw(system->start(), 0).empty());
  }
}

TEST_CASE("the zoo's plants move continuously, and the defaults learn them in their own units") {
  for (const ZooPlant& plant : zoo_plants()) {
    CAPTURE(plant.name);
    Generator generator(0);
    const ZooSamples run = sample_run(plant, {kZooHold, true}, 60, generator);
    Matrix finely = run.rates;
    for (Eigen::Index i = 0; i < finely.rows(); ++i) {
      constexpr int kEulerSteps = 500;
      const Vector from = run.points.row(i).head(finely.cols());
      const Vector u = run.points.row(i).tail(std::ssize(plant.inputs));
      Vector x = from;
      for (int k = 0; k < kEulerSteps; ++k) x += plant.dt / kEulerSteps * plant.rate(x, u);
      finely.row(i) = (x - from) / plant.dt;
    }
    CHECK(relative_error(run, finely) < 1e-5);

    const auto system = make_system(plant.name, 0);
    Explorer explorer(system->make_model(Engine::compiled), system->description().options);
    CHECK(experiment::explore(*system, explorer, {.name = "", .steps = kZooSteps}).error < 0.2);
  }
}

TEST_CASE("unknown systems are refused") {
  CHECK_REFUSED("unknown system 'boat'", make_system("boat", 0));
  for (const char* name : {"chain-", "chain-0", "chain-2x", "chain--1", "chain-99999999999"}) {
    CHECK_REFUSED("whole number from 1", make_system(name, 0));
  }
}

TEST_CASE("the cartpole's energy changes by the work of the force and the frictions") {
  const auto energy = [](const Vector& x) {
    const double v = x[1], q = x[2], w = x[3];
    return 0.55 * v * v + 0.05 * v * w * std::cos(q) + 0.05 / 3 * w * w + 0.49 * std::cos(q);
  };
  CHECK(power(*make_cartpole(0), Vector{{0.0, -1.5, 0.7, 2.0}}, Vector::Constant(1, 3), energy) ==
        doctest::Approx(3 * -1.5 - 2 * 1.5 - 0.05 * 2 * 2));
}

TEST_CASE("the arm is a double pendulum with friction in both joints") {
  const auto energy = [](const Vector& x) {
    return x[1] * x[1] + x[3] * x[3] / 2 + x[1] * x[3] * std::cos(x[0] - x[2]) -
           19.6 * std::cos(x[0]) - 9.8 * std::cos(x[2]);
  };
  CHECK(power(*make_arm(0), Vector{{0.9, 1.5, -0.4, -0.5}}, Vector::Zero(2), energy) ==
        doctest::Approx(-2 * 1.5 * 1.5 - 2 * 0.5 * 0.5));
}

TEST_CASE("a network's known terms are the plant's") {
  Generator generator(2);
  for (const auto& plant : {make_arm(0), make_quadrotor(0)}) {
    const Model model = plant->make_model(Engine::compiled);
    const Vector x = drawn(generator, model.states()), u = drawn(generator, 2),
                 rest = Vector::Zero(2);
    CHECK((model.rate(x, u) - model.rate(x, rest))
              .isApprox(plant->rate(x, u, 0) - plant->rate(x, rest, 0)));
  }
}

TEST_CASE("physical models equal their plants at the true parameters") {
  CHECK(mismatch(*make_pendulum(0), Vector{{0.0, 0.0, 1.0, 0.0, 0.0, -15.0, -1.0, 3.0}}) < 1e-12);
  CHECK(mismatch(*make_physical_pendulum(0), Vector{{15.0, 1.0, 3.0}}) < 1e-12);
  CHECK(mismatch(*make_star(0), Vector{{1.0, 0.0, 0.3}}) < 1e-12);

  const auto chain = make_chain(4, 0);
  Vector moving = Vector::Zero(8);
  moving.tail(4).setOnes();
  const Vector friction = -chain->rate(moving, Vector::Zero(1), 0).tail(4);
  CHECK((friction.array() - 0.1).abs().maxCoeff() <= 0.05);
  CHECK(mismatch(*chain, friction) < 1e-12);
}

TEST_CASE("a continuous plant's model has its equations, and starts up to 40% off") {
  CHECK(mismatch(*make_continuous_pendulum(0, 0), Vector{{15.0, 0.5, 3.0}}) < 1e-12);
  CHECK(mismatch(*make_van_der_pol(0, 0), Vector{{4.0, 1.5, 2.0}}) < 1e-12);
  CHECK(mismatch(*make_dc_motor(0, 0), Vector{{2.0, 0.5, 0.01, 0.05}}) < 1e-9);
  Vector errors(10);
  for (int seed = 0; seed < errors.size(); ++seed) {
    const auto plant = make_dc_motor(seed, 0);
    errors[seed] = plant->error(plant->make_model(Engine::compiled), 0);
  }
  CHECK(errors.maxCoeff() <= 0.4);
  CHECK(errors.maxCoeff() > 0.35);
  CHECK(errors.minCoeff() < errors.maxCoeff());
}

TEST_CASE("the stiff motor follows its exact solution, however late it obeys") {
  const Eigen::Matrix2d a{{-2 / 2e-4, -0.5 / 2e-4}, {0.5 / 0.01, -0.05 / 0.01}};
  const double root = std::sqrt(a.trace() * a.trace() / 4 - a.determinant());
  const double slow = a.trace() / 2 + root, fast = a.trace() / 2 - root;
  const Eigen::Vector2d settled = -a.inverse() * Eigen::Vector2d(1 / 2e-4, 0);
  const auto step_response = [&](double periods) -> Eigen::Vector2d {
    const double time = 0.01 * std::max(0.0, periods);
    return settled - (std::exp(slow * time) * (a * settled - fast * settled) -
                      std::exp(fast * time) * (a * settled - slow * settled)) /
                         (slow - fast);
  };
  for (const double delay : {0.0, 1.0, 2.3, 0.98}) {
    const auto plant = make_dc_motor(0, delay);
    Vector x = plant->start();
    for (int t = 0; t < 6; ++t) {  // a pulse of two periods
      x = plant->advance(x, Vector::Constant(1, t < 2 ? 1 : 0), t);
      CHECK((x - step_response(t + 1 - delay) + step_response(t - 1 - delay)).norm() < 1e-8);
    }
  }
}

TEST_CASE("the pendulum's score is the distance to the true matrix") {
  const auto plant = make_pendulum(0);
  Model model = plant->make_model(Engine::compiled);
  Generator generator(3);
  const Vector offset = drawn(generator, 8);
  model.set_parameters(Vector{{0.0, 0.0, 1.0, 0.0, 0.0, -15.0, -1.0, 3.0}} + offset);
  CHECK(plant->error(model, 0) == doctest::Approx(offset.norm()));
}

TEST_CASE("a model without drag scores the mean square of the drag") {
  const auto plant = make_quadrotor(0);
  Model model = plant->make_model(Engine::compiled);
  model.set_parameters(Vector::Zero(model.parameter_count()));
  const Vector speeds = Vector::LinSpaced(20, -2 * std::sqrt(10), 2 * std::sqrt(10));
  CHECK(plant->error(model, 0) == doctest::Approx(0.01 * speeds.array().pow(4).mean()));
}

TEST_CASE("a clip changes only what is beyond it") {
  Vector x{{50.0, -11.0, 50.0, 9.0}};
  CHECK(make_cartpole(0)->confine(x, 0));
  CHECK(x == Vector{{50.0, -10.0, 50.0, 9.0}});
  CHECK_FALSE(make_cartpole(0)->confine(x, 0));
}

// With features z = (x, u), the greedy design maximises v' M^-1 v at v = (the next state, 0).
TEST_CASE("on a linear plant, FLEX is the greedy D-optimal design") {
  const auto plant = make_linear(0);
  Options options = plant->description().options;
  options.policy = policy::Flex{.row = 1};
  options.regularization = 1e-3;
  Explorer explorer(plant->make_model(Engine::compiled), options);
  Matrix gram = 1e-3 * Matrix::Identity(6, 6);
  Vector x = plant->start();
  for (int t = 0; t < 60; ++t) {
    const Vector u = explorer.step(x);
    if (t >= 10) {
      const Matrix a_b = explorer.model().parameters().reshaped(6, 4).transpose();
      const Matrix weight = gram.inverse().topLeftCorner(4, 4);
      const Matrix gain = options.dt * a_b.rightCols(2);
      const Vector drifted = x + options.dt * a_b.leftCols(4) * x;
      // At the maximum on the circle, (Q - mu I) u = b with mu at least Q's top eigenvalue.
      const Matrix q = gain.transpose() * weight * gain;
      const Vector b = -gain.transpose() * weight * drifted;
      const double mu = u.dot(q * u - b);
      const double top = q.trace() / 2 + std::hypot((q(0, 0) - q(1, 1)) / 2, q(0, 1));
      CHECK(u.norm() == doctest::Approx(1));
      CHECK(mu >= top);
      CHECK((q * u - mu * u - b).norm() < 1e-6 * mu);
    }
    Vector z(6);
    z << x, u;
    gram += z * z.transpose();
    x = plant->advance(x, u, t);
  }
}

}  // namespace systems_test
