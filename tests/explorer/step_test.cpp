#include <cmath>
#include <numbers>

#include "support/plants.hpp"
#include "support/test.hpp"

namespace step_test {

using flexplore::Context;
using flexplore::Explorer;
using flexplore::VectorIn;
using flexplore::VectorOut;
using test::Formula;
using test::Matrix;
using test::Vector;
namespace learner = flexplore::learner;
namespace policy = flexplore::policy;

const Vector kTruth{{15, 1, 3}};

Explorer pendulum_explorer(flexplore::Options options = {.learner = learner::LeastSquares{}}) {
  options.dt = 0.05;
  options.gamma = 1;
  return {test::formula(Formula::pendulum, {0, 0, 0}), options};
}

double error_of(const Explorer& explorer) {
  return test::relative_error(explorer.model().parameters(), kTruth);
}

TEST_CASE("a bad argument is named, and leaves the explorer as it was") {
  Explorer explorer = pendulum_explorer();
  test::Run{test::pendulum, Vector::Zero(2), 0.05}.explore(explorer, 5);
  const std::string before = explorer.checkpoint();
  const Vector x = Vector::Zero(2);
  CHECK_REFUSED("x has 1 value, expected 2", explorer.step(Vector::Zero(1)));
  CHECK_REFUSED("x[1] is nan", explorer.step(Vector{{0, std::nan("")}}));
  CHECK_REFUSED("u has 2 values, expected 1", explorer.step(x, {.applied = x}));
  CHECK_REFUSED("u[0] is inf", explorer.step(x, {.applied = Vector{{HUGE_VAL}}}));
  CHECK(explorer.checkpoint() == before);
}

TEST_CASE("a bad option is named with its value") {
  const test::Model model = test::network(2, 1, {8});
  CHECK_REFUSED("dt is 0", Explorer(model, {.gamma = 1}));
  CHECK_REFUSED("give gamma", Explorer(model, {.dt = 1}));
  CHECK_REFUSED("row is 2", Explorer(model, {.dt = 1, .gamma = 1, .policy = policy::Flex{2}}));
  CHECK_REFUSED("batch is 0",
                Explorer(model, {.dt = 1, .gamma = 1, .learner = learner::Adam{0.1, 0}}));
  CHECK_REFUSED("forgetting is 1.5", Explorer(model, {.dt = 1, .gamma = 1, .forgetting = 1.5}));
  CHECK_REFUSED("angles is 2", Explorer(model, {.dt = 1, .gamma = 1, .angles = {2}}));
}

TEST_CASE("the applied input is learned from, and a jump is not") {
  Explorer explorer = pendulum_explorer();
  Vector x = Vector::Zero(2);
  Vector u = explorer.step(x);
  for (int t = 0; t < 60; ++t) {
    const Vector applied = u.cwiseMin(0.4);
    const Vector reached = x + 0.05 * test::pendulum(x, applied);
    x = t % 10 < 8 ? reached : Vector{{0.2, 0}};
    if (t % 10 == 8) {
      u = explorer.step(x, {.applied = applied, .before_jump = reached});
    } else {
      u = explorer.step(x, {.applied = applied, .reset = t % 10 == 9});
    }
    CHECK(explorer.last_step().learned == (t % 10 != 9));
  }
  CHECK(error_of(explorer) < 1e-6);
}

TEST_CASE("an angle that wraps is not a huge rate, with or without smoothing") {
  for (const int smoothing : {1, 2}) {
    Explorer explorer = pendulum_explorer(
        {.learner = learner::LeastSquares{}, .angles = {0}, .smoothing = smoothing});
    Vector x{{0, 15}};
    for (int t = 0; t < 100; ++t) {
      x += 0.05 * test::pendulum(x, explorer.step(x));
      x[0] = std::remainder(x[0], 2 * std::numbers::pi);
      CHECK_FALSE(explorer.last_step().rejected);
    }
    CHECK(explorer.noise_std()[0] < 1e-9);
    CHECK(error_of(explorer) < (smoothing == 1 ? 1e-6 : 0.03));
  }
}

TEST_CASE("smoothing wins back accuracy from noisy sensors") {
  const auto error_with = [](int smoothing) {
    Explorer explorer = pendulum_explorer({.policy = policy::HeldRandom{},
                                           .learner = learner::LeastSquares{},
                                           .smoothing = smoothing});
    flexplore::Generator generator(0);
    Vector x = Vector::Zero(2);
    for (int t = 0; t < 3000; ++t) {
      x += 0.05 * test::pendulum(x, explorer.step(x + 0.2 * test::random_matrix(generator, 2, 1)));
    }
    return error_of(explorer);
  };
  CHECK(error_with(5) < error_with(1) / 2);
}

TEST_CASE("a spike of any size changes nothing, and every input stays finite") {
  for (const flexplore::LearnerChoice& choice : test::all_learners()) {
    for (const double spike : {1e3, 1e9, -1e200, 1.7e308}) {
      CAPTURE(spike);
      Explorer explorer = pendulum_explorer({.learner = choice});
      test::Run run{test::pendulum, Vector::Zero(2), 0.05};
      run.explore(explorer, 60);
      explorer.step(run.x);
      const Vector before = explorer.model().parameters();
      CHECK(std::abs(explorer.step(Vector{{0, spike}})[0]) <= 1);
      CHECK(explorer.last_step().rejected);
      run.explore(explorer, 1);
      CHECK(explorer.model().parameters() == before);
      run.explore(explorer, 2);
      CHECK(explorer.last_step().learned);
    }
  }
}

TEST_CASE("bursts of growing spikes do not widen the gate") {
  Explorer explorer = pendulum_explorer();
  test::Run run{test::pendulum, Vector::Zero(2), 0.05};
  for (const double spike : {30.0, 100.0, 1e3, 1e4}) {
    explorer.step(run.explore(explorer, 100).x);
    for (int i = 0; i < 3; ++i) {
      explorer.step(Vector{{run.x[0], spike}});
      CHECK(explorer.last_step().rejected);
    }
  }
  run.explore(explorer, 10);
  CHECK(error_of(explorer) < 1e-6);
}

TEST_CASE("a machine that wakes from rest is believed after a few steps") {
  Explorer explorer = pendulum_explorer();
  test::Run run{[](const Vector& x, const Vector&) -> Vector { return -x; }, Vector::Zero(2), 0.05,
                1e-6};
  run.explore(explorer, 50);
  run.rate = test::pendulum;
  run.explore(explorer, 35);
  CHECK(explorer.last_step().learned);
}

TEST_CASE("a state outside the model's domain is dropped, and learning goes on") {
  for (const flexplore::LearnerChoice& choice : test::all_learners()) {
    Explorer explorer(test::formula(Formula::logarithm, {-1, 1}),
                      {.dt = 0.1, .gamma = 1, .learner = choice});
    for (const double x : {1.0, 1.1, -1.0}) CHECK(std::abs(explorer.step(Vector{{x}})[0]) <= 1);
    explorer.step(Vector{{1.0}});
    CHECK(explorer.last_step().rejected);
    explorer.step(Vector{{1.1}});
    CHECK(explorer.last_step().learned);
    CHECK(explorer.model().parameters().allFinite());
  }
}

struct Reckless : flexplore::Policy {
  void choose(const Context& context, VectorIn /*x*/, VectorOut u) override {
    u[0] = context.step % 2 == 0 ? 1e300 : std::nan("");
  }
};

struct Counter : flexplore::Learner {
  void learn(const Context& /*context*/, VectorIn z, VectorIn rate) override {
    CHECK(rate[0] == doctest::Approx(z[1]));
    ++count;
  }
  void serialize(flexplore::Archive& archive) override { archive.integer(count, 0, 100); }
  int count = 0;
};

TEST_CASE("a user's own policy and learner are called, limited and checkpointed") {
  const auto counter = std::make_shared<Counter>();
  Explorer explorer =
      pendulum_explorer({.policy = std::make_shared<Reckless>(), .learner = counter});
  test::Run run{test::pendulum, Vector::Zero(2), 0.05};
  run.explore(explorer, 4);
  CHECK(run.inputs[2][0] == 1);
  CHECK(run.inputs[3][0] == 0);
  const std::string saved = explorer.checkpoint();
  run.explore(explorer, 2);
  explorer.restore(saved);
  CHECK(counter->count == 3);
}

TEST_CASE("a large model gets a block-diagonal M, and learners that cannot use one say so") {
  const test::Model model = test::network(2, 1, {48, 48});
  Explorer explorer(model, {.dt = 0.05, .gamma = 1});
  CHECK_FALSE(explorer.information_is_exact());
  test::Run{test::pendulum, Vector::Zero(2), 0.05}.explore(explorer, 5);
  CHECK(explorer.last_step().information_gain > 0);
  CHECK_REFUSED("exact_limit", explorer.estimates());
  CHECK_REFUSED("exact_limit is 2048",
                Explorer(model, {.dt = 1, .gamma = 1, .learner = learner::GaussNewton{}}));
}

TEST_CASE("a request that cannot fit in memory is refused") {
  CHECK_REFUSED("GB of memory", Explorer(test::network(2, 1, {800, 800}),
                                         {.dt = 1, .gamma = 1, .exact_limit = 1'000'000}));
}

}  // namespace step_test
