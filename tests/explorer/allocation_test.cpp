#include "support/allocations.hpp"
#include "support/plants.hpp"
#include "support/sensed.hpp"
#include "support/test.hpp"

namespace allocation_test {

using test::Matrix;

long allocations_in_steps(const test::Model& model, const flexplore::Options& options,
                          int steps = 60) {
  flexplore::Explorer explorer(model, options);
  Eigen::VectorXd x = Eigen::VectorXd::Zero(2);
  Eigen::VectorXd applied = explorer.step(x);
  const long before = test::allocations();
  for (int t = 0; t < steps; ++t) {
    x += 0.1 * (applied - x);
    applied = explorer.step(x, {.applied = applied, .reset = t == 20});
  }
  return test::allocations() - before;
}

TEST_CASE("the counter sees the library's allocations") {
  CHECK(allocations_in_steps(test::network(2, 2, {4}, 0, flexplore::Engine::autograd),
                             {.dt = 0.1, .gamma = 1}, 2) > 100);
}

TEST_CASE("a compiled step never allocates, under any policy, learner or limit") {
  const test::Model network = test::network(2, 2, {5});
  const test::Model linear = test::matrix_model(Matrix::Zero(2, 4));
  for (const flexplore::PolicyChoice& policy : test::all_policies()) {
    for (const flexplore::LearnerChoice& learner : test::all_learners()) {
      CAPTURE(policy.index());
      CAPTURE(learner.index());
      const test::Model& model = learner.index() == 1 ? linear : network;
      flexplore::Options options{.dt = 0.1, .gamma = 1, .policy = policy, .learner = learner};
      CHECK(allocations_in_steps(model, options) == 0);
      options.limits = {{-1, -0.5}, {0.5, 1}, {0.3, 0.3}, {-0.2, -1}, {0.2, 1}, 6};
      options.angles = {1};
      options.smoothing = 2;
      options.forgetting = 0.95;
      CHECK(allocations_in_steps(model, options) == 0);
    }
  }
  CHECK(allocations_in_steps(network, {.dt = 0.1, .gamma = 1, .exact_limit = 10}) == 0);
}

TEST_CASE("nor with Kronecker factors") {
  const test::Model network = test::network(2, 2, {5, 3});
  for (const flexplore::PolicyChoice& policy : test::all_policies()) {
    CAPTURE(policy.index());
    flexplore::Options options{.dt = 0.1, .gamma = 1, .policy = policy, .exact_limit = 10};
    CHECK(allocations_in_steps(network, options) == 0);
    if (policy.index() > 1) continue;
    options.limits = {{-1, -0.5}, {0.5, 1}, {0.3, 0.3}, {-0.2, -1}, {0.2, 1}, 6};
    options.integrator = flexplore::Integrator::rk4;
    options.delay = 1.5;
    CHECK(allocations_in_steps(network, options) == 0);
  }
  const flexplore::Options aimed{.dt = 0.1, .gamma = 1, .exact_limit = 10, .target = {1, 0, 0, 1}};
  CHECK(allocations_in_steps(network, aimed) == 0);
}

TEST_CASE("nor under any integrator or delay") {
  using flexplore::Integrator;
  const auto policies = test::all_policies();
  for (std::size_t i = 0; i < policies.size(); ++i) {
    for (const Integrator integrator : {Integrator::euler, Integrator::rk4, Integrator::adaptive}) {
      CAPTURE(i);
      CAPTURE(static_cast<int>(integrator));
      const flexplore::Options options{.dt = 0.1,
                                       .gamma = 1,
                                       .policy = policies[i],
                                       .learner = test::all_learners()[i % 2 * 2],
                                       .limits = {.state_max = {0.2, 1}, .state_horizon = 3},
                                       .integrator = integrator,
                                       .delay = i % 3 == 1 ? 1.5 : flexplore::kAutoDelay};
      CHECK(allocations_in_steps(test::network(2, 2, {i < 6 ? 2 : 5}), options, 30) == 0);
    }
  }
}

TEST_CASE("nor with a goal") {
  for (const flexplore::LearnerChoice& learner : test::all_learners()) {
    const flexplore::Options options{.dt = 0.1, .gamma = 1, .learner = learner, .until = 1e-9};
    CHECK(allocations_in_steps(test::matrix_model(Matrix::Zero(2, 4)), options, 300) == 0);
  }
  flexplore::Options options{.dt = 0.1, .gamma = 1, .until = 0.01};
  CHECK(allocations_in_steps(test::network(2, 2, {5}), options) == 0);
  options.measured = {0, 1};
  options.integrator = flexplore::Integrator::adaptive;
  options.delay = flexplore::kAutoDelay;
  CHECK(allocations_in_steps(test::matrix_model(Matrix::Constant(2, 4, -0.5)), options) == 0);
}

TEST_CASE("nor with sensors, a full store, state bounds or parameter bounds") {
  for (int kind = 0; kind < 4; ++kind) {
    const test::Sensed& plant = test::sensed_machines()[0];
    flexplore::Options options = plant.options(0);
    options.learner = flexplore::learner::GaussNewton{100};
    options.bounds = {{"theta[2]", 4, 5}};
    if (kind == 1) options.policy = flexplore::policy::Lookahead{6, 3};
    if (kind == 2) options.delay = flexplore::kAutoDelay;
    if (kind == 2) options.limits.state_max = {1, 5}, options.limits.state_horizon = 3;
    if (kind == 3) options.measured.clear();
    flexplore::Explorer explorer(
        kind == 3 ? test::observed_pendulum({33, 0.5, 7, 0.4}, flexplore::Engine::compiled)
                  : plant.machine.model(0),
        options);
    flexplore::Vector reading(explorer.reading_size());
    const long before = test::allocations();
    for (int t = 0; t < 130; ++t) {
      reading.setConstant(t % 7 == 3 ? std::nan("") : std::sin(0.06 * t));
      explorer.step(reading, {.reset = t == 50});
    }
    const long made = test::allocations() - before;
    CHECK(made == 0);
  }
}

TEST_CASE("nor while the built-in network starts under state bounds, or the rig comes to rest") {
  flexplore::Explorer explorer(flexplore::Model::network({2, 1}),
                               {.dt = 0.05,
                                .gamma = 1,
                                .limits = {.state_min = {-1, -9}, .state_max = {1, 9}},
                                .measured = {0}});
  const flexplore::Vector blank = explorer.model().parameters();
  flexplore::Vector reading = flexplore::Vector::Zero(1);
  double speed = 0;
  const long before = test::allocations();
  for (int t = 0; t < 400; ++t) {
    speed += 0.05 * (4 * explorer.step(reading, {.rest = t > 350})[0] - speed - reading[0]);
    reading[0] += 0.05 * speed;
  }
  const long made = test::allocations() - before;
  CHECK(made == 0);
  CHECK(explorer.model().parameters() != blank);
}

TEST_CASE("nor around a nominal input, or for a purpose") {
  namespace policy = flexplore::policy;
  for (const flexplore::PolicyChoice& choice : {flexplore::PolicyChoice(policy::Flex{}),
                                                {policy::Lookahead{4, 3}},
                                                {policy::Episodic{5, 2}}}) {
    for (const bool sensors : {false, true}) {
      CAPTURE(choice.index());
      CAPTURE(sensors);
      const test::Model model = test::network(2, 2, {2});
      flexplore::Options options{.dt = 0.1,
                                 .gamma = 1,
                                 .policy = choice,
                                 .limits = {{0, 0}, {4, 4}, {0.5, 0.5}, {-1, -1}, {3, 3}, 3},
                                 .integrator = flexplore::Integrator::rk4,
                                 .delay = 1.5,
                                 .focus = {model.parameter_name(3)},
                                 .target = {1, 1, 2, 2, 0, 1, 2, 3}};
      if (sensors) options.measured = {0, 1};
      flexplore::Explorer explorer(model, options);
      test::Vector x = test::Vector::Zero(2), nominal = x;
      const long before = test::allocations();
      for (int t = 0; t < 12; ++t) {
        nominal = 2 - x.array();
        x += 0.1 * (explorer.step(x, {.nominal = nominal}) - x);
      }
      const long made = test::allocations() - before;
      CHECK(made == 0);
    }
  }
}

TEST_CASE("nor do parameters that are not contiguous, or the first Jacobian") {
  test::Model model = test::transposed_matrix_model();
  const test::Vector theta = test::Vector::LinSpaced(8, 1, 8), z = test::Vector::Ones(4);
  Matrix jacobian(2, 8);
  const long before = test::allocations();
  model.set_parameters(theta);
  model.parameter_jacobian(z, jacobian);
  CHECK(test::allocations() == before);
  CHECK(allocations_in_steps(model, {.dt = 0.1, .gamma = 1}) == 0);

  test::Model module = test::transposed_matrix_model(flexplore::Engine::autograd);
  module.set_parameters(theta);
  CHECK(module.rate(z.head(2), z.tail(2)) == test::Vector{{10, 26}});
}

}  // namespace allocation_test
