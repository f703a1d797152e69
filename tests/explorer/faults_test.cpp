// What a rig can do to an explorer: resets, wild readings, and a model that throws.

#include <algorithm>
#include <cmath>

#include "support/plants.hpp"
#include "support/test.hpp"

namespace faults_test {

using flexplore::Explorer;
using flexplore::Options;
using test::Formula;
using test::Matrix;
using test::Vector;
namespace learner = flexplore::learner;

struct Pushing : flexplore::Policy {
  void choose(const flexplore::Context& /*context*/, flexplore::VectorIn /*x*/,
              flexplore::VectorOut u) override {
    u[0] = 2;
  }
};

TEST_CASE("at a jump, the rate limit counts from the applied input if it is given") {
  const Options options{.dt = 0.1,
                        .gamma = 2,
                        .policy = std::make_shared<Pushing>(),
                        .limits = {.input_rate = {0.25}}};
  const test::Model model = test::matrix_model(Matrix::Zero(1, 2));
  const Vector x = Vector::Zero(1), off = Vector::Zero(1), low{{-1}}, beyond{{-7}};
  Explorer explorer(model, options);
  CHECK(explorer.step(x, {.applied = low})[0] == -0.75);
  for (int t = 0; t < 11; ++t) explorer.step(x);
  const std::string saved = explorer.checkpoint();
  const auto resumed = [&](const flexplore::Feedback& feedback) {
    explorer.restore(saved);
    return explorer.step(x, feedback)[0];
  };
  CHECK(resumed({.applied = off, .reset = true}) == 0.25);
  CHECK(resumed({.applied = low, .before_jump = x}) == -0.75);
  CHECK(resumed({.applied = beyond, .reset = true}) == -1.75);
  CHECK(resumed({.reset = true}) == 2);
  CHECK(resumed({.applied = off}) == 2);
}

TEST_CASE("a rejected reading leaves no trace of its value, under any policy") {
  for (const flexplore::PolicyChoice& policy : test::all_policies()) {
    CAPTURE(policy.index());
    const auto checkpoints = [&](double wild) {
      Explorer explorer(test::formula(Formula::pendulum, {9, 2, 2}),
                        {.dt = 0.05,
                         .gamma = 1,
                         .policy = policy,
                         .limits = {.state_max = {0.4, HUGE_VAL}, .state_horizon = 5}});
      test::Run run{test::pendulum, Vector{{0.3, 0}}, 0.05};
      run.explore(explorer, 30);
      std::vector<std::string> all;
      for (int burst = 0; burst < 3; ++burst) {
        explorer.step(Vector{{wild, run.x[1]}});
        CHECK(explorer.last_step().rejected);
        all.push_back(explorer.checkpoint());
      }
      run.explore(explorer, 5);
      all.push_back(explorer.checkpoint());
      return all;
    };
    CHECK((checkpoints(-1e6) == checkpoints(3e200)));
  }
}

TEST_CASE("one wild reading does not shrink the motion, even if it comes with a reset") {
  const auto swing_after = [](double reading, bool reset) {
    Explorer explorer(test::formula(Formula::pendulum, {9, 2, 2}),
                      {.dt = 0.05,
                       .gamma = 3,
                       .learner = learner::GaussNewton{},
                       .limits = {.state_max = {0.8, HUGE_VAL}}});
    test::Run run{test::pendulum, Vector::Zero(2), 0.05};
    run.explore(explorer, 500);
    explorer.step(run.x + Vector{{reading, 0}}, {.reset = reset});
    run.explore(explorer, 60).states.clear();
    double furthest = 0;
    for (const Vector& x : run.explore(explorer, 300).states) furthest = std::max(furthest, x[0]);
    return furthest;
  };
  const double usual = swing_after(0, true);
  CHECK(usual > 0.6);
  CHECK(swing_after(-1e6, false) > 0.9 * usual);
  CHECK(swing_after(-1e6, true) > 0.9 * usual);
}

TEST_CASE("nor does a spike that comes too early to be rejected") {
  const auto swing_after = [](double spike, const flexplore::PolicyChoice& policy) {
    Explorer explorer(test::formula(Formula::pendulum, {15, 1, 3}),
                      {.dt = 0.05,
                       .gamma = 3,
                       .policy = policy,
                       .learner = learner::Adam{.learning_rate = 0},
                       .limits = {.state_max = {0.8, HUGE_VAL}}});
    test::Run run{test::pendulum, Vector::Zero(2), 0.05};
    explorer.step(run.explore(explorer, 1).x - Vector{{spike, 0}});
    CHECK_FALSE(explorer.last_step().rejected);
    run.explore(explorer, 600).states.clear();
    double furthest = 0;
    for (const Vector& x : run.explore(explorer, 300).states) furthest = std::max(furthest, x[0]);
    return furthest;
  };
  const double swing = swing_after(500, flexplore::policy::Flex{});
  CHECK(swing > 0.6);
  CHECK(swing > 0.85 * swing_after(0, flexplore::policy::Flex{}));
  // The resonance presses against the safety filter, and so shows its margin.
  CHECK(swing_after(500, flexplore::policy::Periodic{33}) > 0.6);
}

TEST_CASE("a wild applied input is not kept among those on their way") {
  const auto after = [](double wild) {
    Explorer explorer(test::formula(Formula::pendulum, {9, 2, 2}),
                      {.dt = 0.05, .gamma = 1, .delay = 3});
    test::Run run{test::pendulum, Vector::Zero(2), 0.05};
    explorer.step(run.explore(explorer, 30).x, {.applied = Vector{{wild}}});
    CHECK(explorer.last_step().rejected);
    return explorer.checkpoint();
  };
  CHECK((after(1e6) == after(-1e9)));
}

struct Peeking : flexplore::Policy, flexplore::Learner {
  void choose(const flexplore::Context& context, flexplore::VectorIn x,
              flexplore::VectorOut u) override {
    if (x[0] == 7) throw std::logic_error("the policy's own error");
    u = context.model.rate(x, Vector::Ones(1));
  }
  void learn(const flexplore::Context& context, flexplore::VectorIn z,
             flexplore::VectorIn /*rate*/) override {
    const Vector predicted = context.model.rate(z.head(1), z.tail(1));
    CHECK(predicted.allFinite());
  }
};

TEST_CASE("where forward throws, the step reports it, keeps the limits, and goes on") {
  const auto check = [](Options options) {
    options.dt = 0.1;
    options.gamma = 1;
    options.limits = {.input_rate = {0.5}, .state_max = {5}, .state_horizon = 3};
    Explorer explorer(test::fragile({-1, 0.1}), options);
    // Signals and episodes do not ask the model about a state until it learns from that.
    const flexplore::PolicyChoice& choice = options.policy;
    const bool asks = std::holds_alternative<flexplore::policy::Flex>(choice) ||
                      std::holds_alternative<flexplore::policy::Lookahead>(choice) ||
                      std::holds_alternative<flexplore::policy::Uniform>(choice) ||
                      std::holds_alternative<std::shared_ptr<flexplore::Policy>>(choice);
    CAPTURE(choice.index());
    double last = 0;
    for (const double x : {0.5, 0.6, -2.0, -2.1, 0.4, 0.5, 0.45}) {
      const double u = explorer.step(Vector{{x}})[0];
      CHECK((std::abs(u) <= 1 && std::abs(u - last) <= 0.5));
      last = u;
      if (x < (asks ? -1 : -2) || x == 0.4)
        CHECK(explorer.last_step().model_error == "x is too low");
    }
    CHECK(explorer.last_step().learned);
    CHECK(explorer.last_step().model_error.empty());
    CHECK(explorer.model().parameters().allFinite());
    explorer.restore(explorer.checkpoint());
  };
  const auto slow = learner::Adam{.learning_rate = 1e-3};
  for (const flexplore::PolicyChoice& policy : test::all_policies())
    check({.policy = policy, .learner = slow});
  check({.learner = learner::LeastSquares{}, .regularization = 1e3});
  check({.learner = learner::GaussNewton{},
         .regularization = 1e3,
         .integrator = flexplore::Integrator::rk4});
  const auto own = std::make_shared<Peeking>();
  check({.policy = own, .learner = own});

  Explorer explorer(test::fragile({-1, 1}), {.dt = 0.1, .gamma = 1, .policy = own});
  CHECK_THROWS_AS(explorer.step(Vector{{7}}), std::logic_error);
}

TEST_CASE("once Gauss-Newton's store is full, no step does three times the usual work") {
  long calls = 0;
  Explorer explorer(test::fragile({-1, 1}, &calls),
                    {.dt = 0.1, .gamma = 0.5, .learner = learner::GaussNewton{.capacity = 150}});
  test::Run run{[](const Vector& x, const Vector& u) -> Vector { return u - x; }, Vector::Zero(1),
                0.1, 1e-3};
  run.explore(explorer, 150);
  std::vector<long> work;
  for (int t = 0; t < 60; ++t) {
    calls = 0;
    run.explore(explorer, 1);
    work.push_back(calls);
  }
  std::ranges::sort(work);
  CHECK(work.back() <= 3 * work[work.size() / 2]);
}

}  // namespace faults_test
