// The default keeps exploring on rigs with ordinary limits, and says so when nothing comes of it.

#include <algorithm>
#include <cmath>

#include "support/plants.hpp"
#include "support/sensed.hpp"
#include "support/test.hpp"

namespace stalls_test {

using namespace flexplore;

constexpr int kSteps = 1000;

/// The README's pendulum.
test::Machine pendulum() {
  test::Machine machine = test::machines()[0];
  machine.truth = {15, 1, 3};
  machine.dt = 0.05;
  machine.limits = {{-1}, {1}};
  return machine;
}

/// The most steps on end for which the input stays within 5% of its range.
int longest_hold(const test::Rig& rig) {
  const double band = 0.05 * (rig.machine.limits.input_max[0] - rig.machine.limits.input_min[0]);
  int longest = 0;
  for (std::size_t first = 0; first < rig.sent.size(); ++first) {
    double low = HUGE_VAL, high = -HUGE_VAL;
    for (std::size_t last = first; last < rig.sent.size(); ++last) {
      low = std::min(low, rig.sent[last][0]);
      high = std::max(high, rig.sent[last][0]);
      if (high - low > band) break;
      longest = std::max(longest, static_cast<int>(last - first) + 1);
    }
  }
  return longest;
}

TEST_CASE("under a rate limit the default keeps moving, and beats a binary signal at any hold") {
  for (const bool whole : {false, true}) {
    CAPTURE(whole);
    test::Sensed plant{pendulum(), 0, 0.01};
    plant.machine.limits.input_rate = {0.5};
    const auto log_error = [&](const PolicyChoice& choice, int longest) {
      Options options = plant.options(0);
      options.policy = choice;
      options.learner = learner::GaussNewton{};
      if (whole) options.measured.clear();
      Explorer explorer(plant.machine.model(0), options);
      test::Rig rig{.machine = plant.machine, .noise = whole ? 0.002 : 0};
      whole ? static_cast<void>(rig.explore(explorer, kSteps))
            : plant.explore(rig, explorer, kSteps);
      CHECK(longest_hold(rig) < longest);
      double sum = 0;
      for (const auto& estimate : explorer.estimates()) sum += std::log(estimate.standard_error);
      return sum;
    };
    const double ours = log_error(policy::Flex{}, kSteps / 5);
    for (const int hold : {4, 8, 16, 32}) CHECK(ours < log_error(policy::Prbs{hold}, kSteps));
  }
}

TEST_CASE("no kind of model or informed policy holds an input for a fifth of the run") {
  test::Machine machine = pendulum();
  machine.limits.input_rate = {0.1};
  for (const PolicyChoice& choice :
       {PolicyChoice(policy::Flex{}), PolicyChoice(policy::Lookahead{})}) {
    for (const Model& model :
         {machine.model(0), test::network(2, 1, {8}), Model::network({2, 1})}) {
      Explorer explorer(model, {.dt = machine.dt, .policy = choice, .limits = machine.limits});
      CHECK(longest_hold(test::Rig{.machine = machine, .noise = 0.01}.explore(explorer, 500)) <
            100);
    }
  }
}

TEST_CASE("an end stop is left, and a physical model keeps away from it") {
  for (const bool physical : {true, false}) {
    for (const double rate : {HUGE_VAL, 0.25}) {
      CAPTURE(physical);
      CAPTURE(rate);
      const Model model = physical ? test::matrix_model(Matrix{{-1, 1}}) : test::network(1, 1, {8});
      Explorer explorer(model, {.dt = 0.05, .gamma = 1, .limits = {.input_rate = {rate}}});
      double x = 0;
      int at_stop = 0;
      for (int t = 0; t < kSteps; ++t) {
        const double u = explorer.step(Vector{{x}}, {.reset = std::abs(x) == 0.7})[0];
        x = std::clamp(x + 0.05 * (3 * u - 2 * x), -0.7, 0.7);
        at_stop += std::abs(x) == 0.7 ? 1 : 0;
      }
      CHECK(at_stop < kSteps / (physical ? 10 : 4));
      CHECK(model.rate(Vector{{0.3}}, Vector{{-1}})[0] == doctest::Approx(-3.6).epsilon(0.05));
    }
  }
}

TEST_CASE("a model that forbids every move does not stop the exploration") {
  // It expects any input to throw the state far out, and cannot learn better.
  Explorer explorer(test::matrix_model(Matrix{{-1, 1e9}}),
                    {.dt = 0.1,
                     .gamma = 1,
                     .learner = learner::Adam{.learning_rate = 0},
                     .limits = {.state_min = {-1}, .state_max = {1}}});
  double x = 0, furthest = 0;
  for (int t = 0; t < 600; ++t) {
    x += 0.1 * (2 * explorer.step(Vector{{x}})[0] - x);
    furthest = std::max(furthest, std::abs(x));
  }
  CHECK(furthest > 0.7);
  CHECK(furthest < 1);
}

TEST_CASE("a rig that does not respond gets a warning, and one that does gets none") {
  const test::Sensed plant{pendulum(), 0, 0.01};
  // From this step on, the drive is off.
  for (const int failure : {0, 300, kSteps}) {
    for (const bool whole : {false, true}) {
      for (const double noise : {0.0, 0.01}) {
        if (noise == 0 && failure == 300) continue;  // Its swing would never sink into the noise.
        CAPTURE(failure);
        CAPTURE(whole);
        CAPTURE(noise);
        Options options = plant.options(1);
        if (whole) options.measured.clear();
        Explorer explorer(plant.machine.model(1), options);
        test::Rig rig{.machine = plant.machine, .noise = noise};
        int first_warned = kSteps;
        for (int t = 0; t < kSteps; ++t) {
          rig.step([&](const Vector& x) -> Vector {
            return (t < failure ? 1 : 0) * explorer.step(x.head(whole ? 2 : 1));
          });
          if (!explorer.last_step().warning.empty()) first_warned = std::min(first_warned, t);
        }
        CHECK(first_warned >= failure);
        CHECK(first_warned <= (failure == 0 ? 130 : failure + 650));
        CHECK(test::mentions(explorer.assess().warnings, "does not respond") == (failure < kSteps));
      }
    }
  }
}

TEST_CASE("a plant that coasts with its drive off does not pass for one that responds") {
  for (const double noise : {0.0, 0.001}) {
    Explorer explorer(test::matrix_model(Matrix{{-1, 1}}),
                      {.dt = 0.01, .gamma = 1, .policy = policy::HeldRandom{}});
    Generator generator(3);
    for (int t = 0; t < 300; ++t)
      explorer.step(Vector{{std::exp(-0.001 * t) + noise * generator.normal()}});
    CHECK(test::mentions(explorer.assess().warnings, "does not respond"));
  }
}

TEST_CASE("inputs that bring nothing get a warning, which ends with its cause") {
  const test::Machine machine = pendulum();
  Explorer explorer(machine.model(0), machine.options());
  test::Rig rig{machine};
  for (int t = 0; t < 120; ++t)
    rig.step([&](const Vector& x) { return explorer.step(x, {.reset = true}); });
  CHECK(explorer.last_step().warning.find("taught nothing") != std::string::npos);
  CHECK(test::mentions(explorer.assess().warnings, "taught nothing"));
  rig.explore(explorer, 5);
  CHECK(explorer.last_step().warning.empty());

  Explorer pinned(machine.model(0), {.dt = machine.dt, .limits = {{0.5}, {0.5}}});
  test::Rig{.machine = machine, .noise = 0.01}.explore(pinned, 700);
  CHECK(pinned.last_step().warning.find("has stood still") != std::string::npos);
}

TEST_CASE("a lost sample and a withdrawn input outlast a checkpoint") {
  const test::Machine machine = pendulum();
  const Options options{.dt = machine.dt,
                        .gamma = 1,
                        .policy = policy::HeldRandom{50},
                        .limits = {.input_rate = {0.1}}};
  Explorer explorer(machine.model(0), options);
  test::Rig rig{machine};
  const double held = rig.explore(explorer, 3).sent[0][0];
  explorer.step(rig.x);
  CHECK(explorer.withdraw_input()[0] == held);

  Explorer resumed(machine.model(0), options);
  resumed.restore(explorer.checkpoint());
  CHECK(std::abs(resumed.step(rig.x)[0] - held) == doctest::Approx(0.1));
  CHECK_FALSE(resumed.last_step().learned);
  resumed.step(rig.x);
  CHECK(resumed.last_step().learned);
}

TEST_CASE("in the middle of a round, a run resumes under another engine, purpose or rule") {
  const test::Sensed plant{pendulum(), 0, 0.01};
  for (const bool whole : {false, true}) {
    Options options = plant.options(0);
    if (whole) options.measured.clear();
    Explorer explorer(plant.machine.model(0), options);
    for (int t = 0; t < 13; ++t) explorer.step(Vector::Constant(whole ? 2 : 1, 0.01 * t));
    const auto check_resumes = [&](Engine engine, const Options& changed) {
      Explorer other(plant.machine.model(0, engine), changed);
      other.restore(explorer.checkpoint());
      other.step(Vector::Constant(whole ? 2 : 1, 0.13));
      CHECK(other.last_step().learned);
      Explorer back(plant.machine.model(0), options);
      back.restore(other.checkpoint());
      CHECK(back.steps() == 14);
    };
    Options focused = options, paper = options;
    focused.focus = {"theta[1]"};
    paper.policy = policy::Flex{.row = 1};
    check_resumes(Engine::autograd, options);
    check_resumes(Engine::compiled, focused);
    if (whole) check_resumes(Engine::compiled, paper);
  }
}

}  // namespace stalls_test
