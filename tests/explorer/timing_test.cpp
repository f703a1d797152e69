// Plants that move in continuous time and obey late.

#include <cmath>

#include "support/machines.hpp"
#include "support/plants.hpp"
#include "support/test.hpp"

namespace timing_test {

using flexplore::Explorer;
using flexplore::Integrator;
using flexplore::kAutoDelay;
using flexplore::Options;
using test::Machine;
using test::Matrix;
using test::Vector;
namespace learner = flexplore::learner;
namespace policy = flexplore::policy;

const Machine& pendulum() { return test::machines().front(); }
const Machine& duffing() { return test::machines()[1]; }

Options timed(const Machine& machine, std::optional<Integrator> integrator,
              std::optional<flexplore::Delay> delay = {}) {
  Options options = machine.options();
  options.integrator = integrator;
  options.delay = delay;
  return options;
}

bool covers(const Machine& machine, const flexplore::Assessment& assessment) {
  for (std::size_t i = 0; i < machine.truth.size(); ++i) {
    const flexplore::ParameterEstimate& p = assessment.estimates[i];
    if (!(std::abs(p.value - machine.truth[i]) <= 1.96 * p.standard_error)) return false;
  }
  return true;
}

bool says(const flexplore::Assessment& assessment, const std::string& text) {
  return std::ranges::any_of(assessment.warnings, [&](const std::string& warning) {
    return warning.find(text) != std::string::npos;
  });
}

TEST_CASE("the true parameters of each machine are found, with its delay given or estimated") {
  const std::array delays{8.0, 0.0, 2.5, 1.0, 0.3, 3.9};
  for (std::size_t i = 0; i < test::machines().size(); ++i) {
    const Machine& machine = test::machines()[i];
    for (const bool given : {true, false}) {
      CAPTURE(machine.name);
      CAPTURE(given);
      const double delay = delays[(i + (given ? 1 : 3)) % delays.size()];
      Explorer explorer(machine.model(i),
                        timed(machine, Integrator::adaptive, given ? delay : kAutoDelay));
      test::Rig{machine, delay}.explore(explorer, 100);
      CHECK(machine.error(explorer.model()) < 1e-3);
      CHECK(std::abs(explorer.delay() - delay) < 1e-2);
      CHECK(explorer.assess().warnings.empty());
    }
  }
}

TEST_CASE("RK4, Adam and autograd learn a late, continuous plant too") {
  Options options = timed(duffing(), Integrator::rk4, kAutoDelay);
  options.learner = learner::Adam{};
  Explorer adam(duffing().model(0), options);
  test::Rig{duffing(), 2.5}.explore(adam, 700);
  CHECK(duffing().error(adam.model()) < 0.02);
  CHECK(std::abs(adam.delay() - 2.5) < 0.02);

  Explorer slow(duffing().model(0, flexplore::Engine::autograd),
                timed(duffing(), Integrator::rk4, 1.5));
  test::Rig{duffing(), 1.5}.explore(slow, 90);
  CHECK(duffing().error(slow.model()) < 0.01);
}

TEST_CASE("a network finds the delay, and so does a model with noisy sensors") {
  Explorer network(test::network(2, 1, {8}), timed(duffing(), Integrator::rk4, kAutoDelay));
  test::Rig{duffing(), 4.5}.explore(network, 300);
  CHECK(std::abs(network.delay() - 4.5) < 0.1);
  Explorer noisy(duffing().model(0), timed(duffing(), Integrator::rk4, kAutoDelay));
  test::Rig{duffing(), 4.3, 0.005}.explore(noisy, 300);
  CHECK(std::abs(noisy.delay() - 4.3) < 0.1);
}

TEST_CASE("under Euler, the errors cover the truth and a warning names the option") {
  for (const Machine& machine : test::machines()) {
    CAPTURE(machine.name);
    Explorer explorer(machine.model(3), machine.options());
    test::Rig{machine}.explore(explorer, 200);
    const std::string before = explorer.checkpoint();
    const flexplore::Assessment assessment = explorer.assess();
    CHECK(machine.error(explorer.model()) > 0.01);
    CHECK(covers(machine, assessment));
    CHECK(says(assessment, "`integrator = Integrator::adaptive`"));
    CHECK_FALSE(says(assessment, "`delay = kAutoDelay`"));
    CHECK((explorer.checkpoint() == before));
  }
}

TEST_CASE("that holds after a long rest too") {
  Explorer explorer(duffing().model(0), duffing().options());
  test::Rig{duffing()}.explore(explorer, 100);
  const Vector rest = Vector::Zero(2), off = Vector::Zero(1);
  for (int t = 0; t < 300; ++t) explorer.step(rest, {.applied = off, .reset = t == 0});
  CHECK(covers(duffing(), explorer.assess()));
}

TEST_CASE("a warm start from another plant widens the errors, and is named") {
  Explorer explorer(duffing().model(0), timed(duffing(), Integrator::adaptive));
  explorer.warm_start(test::Rig{duffing()}.shake(300, 5).log.points());
  test::Rig{duffing()}.explore(explorer, 60);
  const flexplore::Assessment assessment = explorer.assess();
  CHECK(duffing().error(explorer.model()) > 0.01);
  CHECK(covers(duffing(), assessment));
  CHECK(says(assessment, "warm start"));
}

TEST_CASE("a delay is found although the wrong one has shrunk the gain") {
  const Machine& motor = test::machines().back();
  Explorer explorer(motor.model(0), timed(motor, Integrator::adaptive, kAutoDelay));
  test::Rig{motor, 1}.explore(explorer, 40);
  CHECK(std::abs(explorer.delay() - 1) < 0.1);
}

TEST_CASE("a plant that does take Euler steps draws no warning") {
  Explorer explorer(test::formula(test::Formula::pendulum, {9, 2, 2}),
                    {.dt = 0.05, .gamma = 1, .learner = learner::GaussNewton{}});
  test::Run{test::pendulum, Vector::Zero(2), 0.05, 1e-4}.explore(explorer, 200);
  CHECK(explorer.assess().warnings.empty());
  CHECK(explorer.estimates()[1].standard_error < 1e-3);
}

TEST_CASE("a wrong delay widens the errors, and a warning names the option") {
  for (const auto& [real, told] : {std::pair(2.0, 0.0), {1.5, 4.0}}) {
    Explorer explorer(duffing().model(0), timed(duffing(), Integrator::adaptive, told));
    test::Rig{duffing(), real}.explore(explorer, 200);
    const flexplore::Assessment assessment = explorer.assess();
    CHECK(covers(duffing(), assessment));
    CHECK(says(assessment, real == 2 ? "2 steps late" : "1.5 steps late"));
    CHECK(says(assessment, "`delay = kAutoDelay`"));
  }
}

TEST_CASE("a policy is shown the state at which its input begins to act") {
  struct Watching : flexplore::Policy {
    void choose(const flexplore::Context& context, flexplore::VectorIn x,
                flexplore::VectorOut u) override {
      seen = x;
      u[0] = context.generator.uniform(-2, 2);
    }
    Vector seen;
  };
  const auto watching = std::make_shared<Watching>();
  Options options = timed(duffing(), Integrator::adaptive, 2.25);
  options.policy = watching;
  options.learner = learner::Adam{.learning_rate = 0};
  Explorer explorer(duffing().make_model(duffing().truth, flexplore::Engine::compiled), options);
  test::Rig rig{duffing(), 2.25};
  rig.explore(explorer, 10);
  const Vector seen = watching->seen;
  rig.explore(explorer, 1);
  CHECK(test::relative_error(seen, duffing().flow(rig.x, rig.sent[2], 0.25)) < 1e-6);
  CHECK(test::relative_error(explorer.next_state(rig.x, rig.sent[0]),
                             duffing().flow(rig.x, rig.sent[0])) < 1e-6);
}

TEST_CASE("a user's policy weighs the model's own features under any integrator") {
  struct Weighing : flexplore::Policy {
    void choose(const flexplore::Context& context, flexplore::VectorIn x,
                flexplore::VectorOut u) override {
      Matrix features(3, context.model.feature_width());
      Matrix whitened(context.information.dimension(), features.cols());
      context.model.features(Matrix{{x[0], x[1], 1}}, features);
      context.information.whiten(features, whitened);
      gain = context.information.gain(features);
      CHECK(gain == doctest::Approx(std::log1p(whitened.squaredNorm()) / 2));
      u[0] = context.generator.uniform(-2, 2);
    }
    double gain = 0;
  };
  const auto gain_under = [](Integrator integrator) {
    const auto weighing = std::make_shared<Weighing>();
    Options options = timed(pendulum(), integrator);
    options.policy = weighing;
    options.learner = learner::Adam{.learning_rate = 0};
    options.dt = 1e-6;  // so short that a step has the features of f
    Explorer explorer(pendulum().model(0), options);
    test::Rig{pendulum()}.explore(explorer, 100);
    return weighing->gain;
  };
  CHECK(gain_under(Integrator::rk4) ==
        doctest::Approx(gain_under(Integrator::euler)).epsilon(1e-3).scale(0));
}

TEST_CASE("state bounds hold behind a delay, whether it is told or not") {
  const auto furthest = [](double told) {
    Options options = timed(duffing(), Integrator::rk4, told);
    options.limits.state_min = {-0.6, -HUGE_VAL};
    options.limits.state_max = {0.6, HUGE_VAL};
    options.limits.state_horizon = 15;
    Explorer explorer(duffing().make_model(duffing().truth, flexplore::Engine::compiled), options);
    return test::Rig{duffing(), 7.5}
        .explore(explorer, 500)
        .log.points()
        .col(0)
        .cwiseAbs()
        .maxCoeff();
  };
  const double kept = furthest(7.5);
  CHECK(kept < 0.6);
  CHECK(kept > 0.4);
  CHECK(furthest(0) < 0.6);
}

TEST_CASE("nothing is learned until the inputs that act are known") {
  Explorer explorer(pendulum().model(0), timed(pendulum(), {}, 1.5));
  for (int t = 0; t < 10; ++t) {
    explorer.step(Vector{{0.1 * t, 1}}, {.reset = t == 5});
    CHECK(explorer.last_step().learned == (t % 5 >= 3));
    CHECK_FALSE(explorer.last_step().rejected);
  }
}

TEST_CASE("least squares takes a given delay, and says what it cannot take") {
  const test::Model model = test::matrix_model(Matrix::Zero(1, 2));
  Options options{.dt = 0.1, .gamma = 1, .learner = learner::LeastSquares{}, .delay = 1.25};
  Explorer explorer(model, options);
  std::array<double, 3> sent{};
  for (double x = 0; explorer.steps() < 30;) {
    sent = {explorer.step(Vector{{x}})[0], sent[0], sent[1]};
    x += 0.1 * (3 * (0.75 * sent[1] + 0.25 * sent[2]) - x);
  }
  CHECK(test::relative_error(model.parameters(), Vector{{-1, 3}}) < 1e-6);

  options.delay = kAutoDelay;
  CHECK_REFUSED("cannot estimate the delay", Explorer(model, options));
  options.delay = -1;
  CHECK_REFUSED("delay is -1", Explorer(model, options));
  options.delay = 0;
  options.integrator = Integrator::rk4;
  CHECK_REFUSED("least-squares cannot work with the integrator rk4", Explorer(model, options));
}

TEST_CASE("a warm start counts the same when the delay is estimated") {
  const auto gain_with = [](flexplore::Delay delay) {
    Explorer explorer(test::matrix_model(Matrix::Zero(1, 3)),
                      {.dt = 0.1, .gamma = 1, .policy = policy::Random{}, .delay = delay});
    explorer.warm_start(Matrix{{1, 2, -3}, {0.5, 0, 1}});
    for (int t = 0; t < 6; ++t) explorer.step(Vector::Ones(1), {.applied = Vector{{0, 0.5}}});
    return explorer.last_step().learned ? explorer.last_step().information_gain : -1;
  };
  CHECK(gain_with(0) > 0);
  CHECK(gain_with(kAutoDelay) == doctest::Approx(gain_with(0)));
}

TEST_CASE("a saved model remembers its timing, in time rather than steps") {
  const test::Folder folder;
  const test::Model model = pendulum().model(0);
  CHECK_FALSE(model.timing());
  Explorer(model, timed(pendulum(), Integrator::rk4, 2.5)).model().save(folder / "once.pt");
  test::Model(folder / "once.pt", {2, 1}).save(folder / "twice.pt");
  const auto explorer = [&](const Options& options) {
    return Explorer(test::Model(folder / "twice.pt", {2, 1}), options);
  };
  Options options = pendulum().options();
  CHECK(explorer(options).integrator() == Integrator::rk4);
  CHECK(explorer(options).delay() == 2.5);
  CHECK(explorer(timed(pendulum(), Integrator::euler, 0)).delay() == 0);
  options.dt /= 2;
  options.learner = learner::LeastSquares{};
  CHECK(explorer(options).delay() == doctest::Approx(5));
  CHECK(explorer(options).integrator() == Integrator::euler);
}

TEST_CASE("a checkpoint remembers its timing and the inputs on their way") {
  for (const flexplore::Delay delay : {flexplore::Delay(2.5), kAutoDelay}) {
    Explorer original(duffing().model(0), timed(duffing(), Integrator::adaptive, delay));
    test::Rig rig{duffing(), 2.5, 1e-3};
    const std::string saved = (rig.explore(original, 25), original.checkpoint());
    Explorer resumed(duffing().model(1), duffing().options());
    const test::Model& model = resumed.model();
    resumed.restore(saved);
    CHECK(model.timing()->integrator == Integrator::adaptive);
    test::Rig twin = rig;
    CHECK((twin.explore(resumed, 25).sent == rig.explore(original, 25).sent));

    CHECK_REFUSED("another integrator: adaptive, not rk4",
                  Explorer(model, timed(duffing(), Integrator::rk4)).restore(saved));
    CHECK_REFUSED(delay.estimated ? "another delay: auto, not 1" : "another delay: 2.5, not 1",
                  Explorer(model, timed(duffing(), {}, 1)).restore(saved));
  }
}

}  // namespace timing_test
