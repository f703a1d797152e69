#include <cmath>
#include <complex>
#include <numbers>

#include "support/plants.hpp"
#include "support/test.hpp"

namespace policies_test {

using flexplore::Explorer;
using flexplore::Generator;
using test::Formula;
using test::Matrix;
using test::Vector;
namespace learner = flexplore::learner;
namespace policy = flexplore::policy;

const learner::Adam kFrozen{.learning_rate = 0};

TEST_CASE("on a linear system, the paper's rule is the greedy design") {
  // It maximises z' M^-1 z for z = ((I + dt A) x + dt B u, 0), with M the sum of z z'.
  const Matrix truth{{-0.5, 1, 0, 0.2, 1}, {-1, -0.2, 0.4, 1, 0}, {0.3, 0, -1, 0.5, -0.7}};
  const auto rate = [&](const Vector& x, const Vector& u) -> Vector {
    return truth.leftCols(3).lazyProduct(x) + truth.rightCols(2).lazyProduct(u);
  };
  Explorer explorer(test::matrix_model(truth), {.dt = 0.1,
                                                .gamma = 2,
                                                .policy = policy::Flex{.row = 1},
                                                .learner = kFrozen,
                                                .regularization = 0.01});
  test::Run run{rate, Vector{{0.3, -0.1, 0.2}}, 0.1};
  run.explore(explorer, 25);
  Matrix gram = 0.01 * Matrix::Identity(5, 5);
  for (int t = 0; t < 25; ++t) {
    const Matrix inverse = test::dense_inverse(gram).topLeftCorner(3, 3);
    const auto gain = [&](const Vector& u) {
      const Vector next = run.states[t] + 0.1 * rate(run.states[t], u);
      return next.dot(inverse.lazyProduct(next));
    };
    double best = 0;
    for (int i = 0; i < 3000; ++i) {
      const double angle = 2 * std::numbers::pi * i / 3000;
      best = std::max(best, gain(2 * Vector{{std::cos(angle), std::sin(angle)}}));
    }
    CHECK(gain(run.inputs[t]) >= best * (1 - 1e-10));
    Vector z(5);
    z << run.states[t], run.inputs[t];
    gram += test::product(z, z.transpose());
  }
}

TEST_CASE("FLEX follows an input that reaches the features late") {
  // Only x0 is a feature, so the best push is away from zero, whatever the seed.
  for (std::uint64_t seed = 0; seed < 8; ++seed) {
    for (const double side : {-1.0, 1.0}) {
      Explorer explorer(test::formula(Formula::late, {-1}), {.dt = 0.1, .gamma = 1, .seed = seed});
      CHECK(explorer.step(Vector{{side, 0, 0, 0}})[0] == side);
    }
  }
}

TEST_CASE("FLEX excites the parameters that multiply the input") {
  // The paper's rule holds one input for ever here, and cannot tell the decay from the gain.
  const auto switches = [](const policy::Flex& flex) {
    Explorer explorer(test::matrix_model(Matrix{{-1, 1}}),
                      {.dt = 0.1, .gamma = 1, .policy = flex, .learner = kFrozen});
    test::Run run{[](const Vector& x, const Vector& u) -> Vector { return u - x; }, Vector{{1}},
                  0.1};
    run.explore(explorer, 200);
    int count = 0;
    for (int t = 1; t < 200; ++t) count += run.inputs[t] != run.inputs[t - 1] ? 1 : 0;
    return count;
  };
  CHECK(switches({.row = 0}) == 0);
  CHECK(switches({}) >= 4);
}

TEST_CASE("FLEX swings a plant as far when it is sampled fast, although the input is a feature") {
  // At resonance, a square wave of height 1 gives the speed an amplitude of (4 / pi) c / b = 3.8.
  for (const double dt : {0.02, 0.001}) {
    CAPTURE(dt);
    Explorer explorer(test::formula(Formula::pendulum, {0, 0, 0}),
                      {.dt = dt, .gamma = 1, .learner = learner::LeastSquares{}});
    test::Run run{test::pendulum, Vector::Zero(2), dt};
    run.explore(explorer, static_cast<int>(10 / dt));
    double square = 0;
    for (const Vector& x : run.states) square += x[1] * x[1];
    CHECK(std::sqrt(2 * square / static_cast<double>(run.states.size())) > 3.8 / 2);
  }
}

TEST_CASE(
    "FLEX plays the amplitudes in between for a model that is not affine in u, and a few for its "
    "rivals") {
  const auto share_in_between = [](const test::Model& model, const policy::Flex& flex) {
    Explorer explorer(model, {.dt = 0.05, .gamma = 2, .policy = flex});
    test::Run run{test::pendulum, Vector::Zero(2), 0.05};
    const auto& inputs = run.explore(explorer, 1000).inputs;
    return std::ranges::count_if(inputs, [](const Vector& u) { return std::abs(u[0]) < 2; }) / 1e3;
  };
  const double for_rivals = share_in_between(test::formula(Formula::pendulum, {0, 0, 0}), {});
  CHECK((for_rivals > 0.02 && for_rivals < 0.2));
  CHECK(share_in_between(test::formula(Formula::pendulum, {0, 0, 0}), {.row = 1}) == 0);
  CHECK(share_in_between(test::network(2, 1, {8}), {.row = 1}) == 0);
  CHECK(std::abs(share_in_between(test::network(2, 1, {8}), {}) - 0.4) < 0.05);
}

TEST_CASE("without a signal, as on a dead row, FLEX draws a full-amplitude input") {
  Explorer explorer(test::formula(Formula::pendulum, {15, 1, 3}),
                    {.dt = 0.05, .gamma = 2, .policy = policy::Flex{.row = 0}});
  test::Run run{test::pendulum, Vector::Zero(2), 0.05};
  double sum = 0;
  for (const Vector& u : run.explore(explorer, 100).inputs) {
    CHECK(std::abs(u[0]) == 2);
    sum += u[0] / 2;
  }
  CHECK(std::abs(sum) < 35);
}

TEST_CASE("the informed policies gain more information than random inputs") {
  const auto total_gain = [](const flexplore::PolicyChoice& choice) {
    Explorer explorer(
        test::formula(Formula::pendulum, {15, 1, 3}),
        {.dt = 0.05, .gamma = 1, .policy = choice, .learner = kFrozen, .regularization = 1});
    test::Run run{test::pendulum, Vector::Zero(2), 0.05};
    double sum = 0;
    for (int t = 0; t < 150; ++t) {
      run.explore(explorer, 1);
      sum += explorer.last_step().information_gain;
    }
    return sum;
  };
  const double random = total_gain(policy::MaxRandom{});
  CHECK(total_gain(policy::Flex{}) > random + 1);
  CHECK(total_gain(policy::Lookahead{}) > random + 1);
  CHECK(total_gain(policy::Episodic{}) > random + 1);
  CHECK(total_gain(policy::Uniform{}) > random + 1);
}

std::vector<double> signal_of(const flexplore::PolicyChoice& choice, int steps) {
  Explorer explorer(test::matrix_model(Matrix::Zero(1, 2)),
                    {.dt = 0.1, .gamma = 3, .policy = choice, .learner = kFrozen});
  std::vector<double> inputs(steps);
  for (double& u : inputs) u = explorer.step(Vector::Zero(1))[0];
  return inputs;
}

double amplitude_at(const std::vector<double>& inputs, double period) {
  std::complex<double> sum = 0;
  for (int t = 0; t < std::ssize(inputs); ++t) {
    sum += inputs[t] * std::polar(1.0, 2 * std::numbers::pi * t / period);
  }
  return 2 * std::abs(sum) / static_cast<double>(inputs.size());
}

TEST_CASE("the signals are what their names say") {
  CHECK(amplitude_at(signal_of(policy::Periodic{20}, 400), 20) == doctest::Approx(3));

  const auto multisine = signal_of(policy::Multisine{10, 40, 3}, 400);
  for (const double period : {10, 20, 40}) CHECK(amplitude_at(multisine, period) > 0.9);
  CHECK(amplitude_at(multisine, 25) < 0.05);

  const auto chirp = signal_of(policy::Chirp{10, 100, 2000}, 2000);
  CHECK(amplitude_at({chirp.begin(), chirp.begin() + 100}, 95) > 2.7);
  CHECK(amplitude_at({chirp.end() - 50, chirp.end()}, 10.3) > 2.7);

  // A maximum-length sequence has one more high bit than low ones in its period.
  const auto prbs = signal_of(policy::Prbs{1}, 32767);
  CHECK(std::ranges::count(prbs, 3) == 16384);
  CHECK(std::ranges::count(prbs, -3) == 16383);

  const auto held = signal_of(policy::HeldRandom{5}, 100);
  for (int t = 0; t < 100; ++t) CHECK((held[t] == held[t - t % 5] && std::abs(held[t]) == 3));

  double square = 0;
  for (const double u : signal_of(policy::Random{}, 5000)) square += u * u / 5000;
  CHECK(square == doctest::Approx(3).epsilon(0.05));
}

}  // namespace policies_test
