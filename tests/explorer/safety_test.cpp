#include <algorithm>
#include <cmath>
#include <deque>

#include "estimate/information/eigen_pairs.hpp"
#include "plan/safety/backup.hpp"
#include "support/plants.hpp"
#include "support/test.hpp"

namespace safety_test {

using namespace flexplore;

constexpr double kDt = 0.02;

/// A cart, which each period moves exactly as a constant acceleration would.
struct Cart {
  /// Returns the furthest that it has been.
  double drive(Explorer& explorer, int steps, bool rest = false) {
    for (int t = 0; t < steps && !(rest && explorer.last_step().at_rest); ++t) {
      const Vector reading = x + noise * Vector::NullaryExpr(2, [&] { return generator.normal(); });
      sent.push_back(explorer.step(reading.head(explorer.reading_size()), {.rest = rest})[0]);
      const double push =
          gain * sent[sent.size() - 1 - delay] - friction * x[1] - dry * std::tanh(x[1] / 0.02);
      x += kDt * Vector{{x[1] + kDt / 2 * push, push}};
      lowest = std::min(lowest, x[0]);
      highest = std::max(highest, x[0]);
    }
    return std::max(-lowest, highest);
  }

  double gain = 5, friction = 0.2, dry = 0, noise = 0.001;
  std::size_t delay = 2;
  Vector x = Vector::Zero(2);
  double lowest = 0, highest = 0;
  std::deque<double> sent = std::deque(delay, 0.0);
  Generator generator{1};
};

Options on_rail(double rate = HUGE_VAL) {
  return {.dt = kDt,
          .gamma = 1,
          .limits = {
              .input_rate = {rate}, .state_min = {-0.5, -HUGE_VAL}, .state_max = {0.5, HUGE_VAL}}};
}

Model cart_model(double gain = 4) { return test::matrix_model(Matrix{{0, 1, 0}, {0, 0, gain}}); }

bool says(const Explorer& explorer, std::string_view words) {
  return explorer.last_step().warning.find(words) != std::string_view::npos;
}

TEST_CASE("the first inputs are tiny, and a cart then uses its rail under every policy") {
  for (const PolicyChoice& policy : test::all_policies()) {
    CAPTURE(policy.index());
    Options options = on_rail(0.2);
    options.policy = policy;
    Explorer explorer(cart_model(), options);
    Cart cart;
    cart.drive(explorer, 4);
    CHECK(std::ranges::max(cart.sent) < 0.01);
    CHECK(cart.drive(explorer, 500) < 0.5);
    if (policy.index() > 0) continue;
    CHECK(cart.drive(explorer, 300) > 0.35);
    CHECK(explorer.safety().backup_steps > 0);
  }
}

TEST_CASE("the horizon follows a rate limit that takes 40 steps to reverse the input") {
  for (const std::uint64_t seed : {0, 1, 2}) {
    Options options = on_rail(0.05);
    options.seed = seed;
    options.policy = policy::Periodic{150};
    Explorer explorer(cart_model(5), options);
    const double furthest = Cart{.friction = 0, .generator = Generator(seed)}.drive(explorer, 900);
    CHECK(furthest < 0.5);
    CHECK(furthest > 0.3);
  }
}

TEST_CASE("a cart that only creeps under small inputs is not taken for a slow one") {
  for (std::uint64_t seed = 0; seed < 6; ++seed) {
    CAPTURE(seed);
    Options options = on_rail(0.1);
    options.measured = {0};
    options.seed = seed;
    Explorer explorer(Model::network({2, 1}), options);
    Cart cart{.gain = 10, .dry = 0.8, .noise = 1e-5, .generator = Generator(seed)};
    for (int t = 0; t < 600; ++t) {
      REQUIRE(cart.drive(explorer, 1) < 0.5);
      REQUIRE_FALSE(says(explorer, "may not be kept"));
    }
  }
}

TEST_CASE("the filter leaves a controller the rate that holds an unstable plant") {
  for (std::uint64_t seed = 0; seed < 4; ++seed) {
    CAPTURE(seed);
    Options options = on_rail(0.08);
    options.limits.input_min = {-1};
    options.limits.input_max = {1};
    options.gamma = 0.5;
    options.seed = seed;
    options.policy = policy::HeldRandom{20};
    Explorer explorer(cart_model(), options);
    Vector x = Vector::Zero(2);
    double furthest = 0;
    for (int t = 0; t < 800; ++t) {
      const Vector nominal{{-4 * x[0] - 1.5 * x[1]}};
      const double push = 5 * explorer.step(x, {.nominal = nominal})[0] + 6 * x[0] + 2 * x[1];
      x += kDt * Vector{{x[1] + kDt / 2 * push, push}};
      furthest = std::max(furthest, std::abs(x[0]));
    }
    CHECK(furthest < 0.5);
    CHECK(furthest > 0.05);
  }
}

TEST_CASE("a wrong sign in the model does no harm") {
  Explorer explorer(cart_model(-5), on_rail(0.2));
  CHECK(Cart{}.drive(explorer, 600) < 0.5);
  CHECK(explorer.model().rate(Vector::Zero(2), Vector::Ones(1))[1] > 0);
}

TEST_CASE("the built-in network is safe from its first step, with one sensor") {
  Options options = on_rail(0.1);
  options.measured = {0};
  Explorer explorer(Model::network({2, 1}), options);
  const double furthest = Cart{}.drive(explorer, 700);
  CHECK(furthest < 0.5);
  CHECK(furthest > 0.3);
}

TEST_CASE("one bound is kept, and the other side is free") {
  Options options = on_rail();
  options.limits.state_min.clear();
  options.policy = policy::HeldRandom{40};
  Explorer explorer(cart_model(), options);
  Cart cart;
  cart.drive(explorer, 1200);
  CHECK(cart.highest < 0.5);
  CHECK(cart.lowest < -0.5);
}

TEST_CASE("rest stops a cart that has no friction, and exploring can go on") {
  Options options = on_rail(0.2);
  options.policy = policy::Periodic{100};
  Explorer explorer(cart_model(), options);
  Cart cart{.friction = 0};
  cart.drive(explorer, 420);
  cart.drive(explorer, 5, true);
  CHECK_FALSE(explorer.last_step().at_rest);
  cart.drive(explorer, 400, true);
  REQUIRE(explorer.last_step().at_rest);
  CHECK(std::abs(cart.x[1]) < 0.01);
  CHECK(cart.sent.back() == 0);
  CHECK(explorer.last_step().warning.empty());
  CHECK(cart.drive(explorer, 100) < 0.5);
  CHECK_FALSE(explorer.last_step().at_rest);
  CHECK(std::abs(cart.sent.back()) > 0.01);
}

TEST_CASE("without state bounds, rest lets go and waits") {
  Explorer explorer(test::formula(test::Formula::pendulum, {9, 2, 2}), {.dt = 0.02, .gamma = 1});
  test::Run run{test::pendulum, Vector::Zero(2), 0.02};
  run.explore(explorer, 200);
  int waited = 0;
  for (; waited < 2000 && !explorer.last_step().at_rest; ++waited) {
    const Vector u = explorer.step(run.x, {.rest = true});
    REQUIRE(u[0] == 0);
    run.x += 0.02 * test::pendulum(run.x, u);
  }
  CHECK(waited > 100);
  CHECK(waited < 2000);
  CHECK(std::abs(run.x[0]) < 0.1);
  CHECK(explorer.safety().margin == HUGE_VAL);
}

TEST_CASE("a start outside, a bound that cannot be kept and a passed one are warned of at once") {
  Explorer outside(cart_model(), on_rail());
  outside.step(Vector{{0.6, 0}});
  CHECK(says(outside, "started outside"));
  CHECK(outside.safety().margin == doctest::Approx(-0.2));

  Explorer explorer(cart_model(), on_rail());
  Cart cart;
  cart.drive(explorer, 400);
  cart.drive(explorer, 400, true);
  CHECK(explorer.last_step().warning.empty());
  cart.x[1] = 4;  // It needs 1.6 m to brake.
  cart.drive(explorer, 3);
  CHECK(says(explorer, "may not be kept"));
  cart.drive(explorer, 8);
  CHECK(says(explorer, "has passed"));
  CHECK(explorer.safety().margin < 0);
  cart.drive(explorer, 400);
  CHECK(std::abs(cart.x[0]) < 0.5);
}

TEST_CASE("the filter resumes bit for bit, also on its way to rest") {
  Explorer first(cart_model(), on_rail(0.2));
  Cart cart;
  for (const bool rest : {false, false, true}) {
    cart.drive(first, 70, rest);
    Explorer second(cart_model(), on_rail(0.2));
    second.restore(first.checkpoint());
    Cart twin = cart;
    cart.drive(first, 40, rest);
    twin.drive(second, 40, rest);
    CHECK((cart.sent == twin.sent));
    CHECK((first.checkpoint() == second.checkpoint()));
  }
}

TEST_CASE("state bounds can be set in a run, and bad ones change nothing") {
  Explorer explorer(cart_model(), {.dt = kDt, .gamma = 1});
  Cart cart;
  cart.drive(explorer, 10, true);
  const std::string before = explorer.checkpoint();
  CHECK_REFUSED("not below", explorer.set_state_bounds({1, 0}, {-1, 1}));
  CHECK((explorer.checkpoint() == before));
  explorer.set_state_bounds({-0.5, -HUGE_VAL}, {0.5, HUGE_VAL});
  CHECK(cart.drive(explorer, 400) < 0.5);
  CHECK(explorer.steps() == 410);
  Explorer resumed(cart_model(), {.dt = kDt, .gamma = 1});
  resumed.restore(explorer.checkpoint());
  CHECK(resumed.steps() == 410);
}

TEST_CASE("the linear model learns a late lag, and the backup is its optimal regulator") {
  // y' = 0.9 y + 0.5 u, one step late.
  detail::LinearModel model(1, 1, 0);
  Generator generator(0);
  Vector y = Vector::Zero(1), u = y;
  double last = 0, nominal = 0;
  const auto step = [&] {
    const double expected = model.expect(u)[0];
    nominal = model.memory().row(0).dot(model.law().col(0));
    y[0] = 0.9 * y[0] + 0.5 * std::exchange(last, u[0]);
    model.follow(y, -3 * y, true);
    return expected - y[0];
  };
  for (int t = 0; t < 200; ++t) {
    u[0] = generator.normal();
    const double error = step();
    if (t > 50) REQUIRE(std::abs(error) < 1e-4);
    if (t > 50) REQUIRE(std::abs(nominal + 3 * y[0]) < 1e-3);
  }
  CHECK(model.knows_inputs());

  // Riccati's equation for (y, the last input), with the input's change as the choice.
  const Matrix a = 0.998 * Matrix{{0.9, 0.5}, {0, 1}};
  const Vector b = 0.998 * Vector{{0, 1}};
  Matrix value = Matrix::Identity(2, 2);
  Vector gain(2);
  for (int i = 0; i < 500; ++i) {
    gain = -a.transpose() * value * b / (1 + b.dot(value * b));
    value = Matrix::Identity(2, 2) + a.transpose() * value * (a + b * gain.transpose());
  }
  detail::Backup backup(model);
  const Vector one = Vector::Ones(1);
  for (int i = 0; i < 10; ++i) backup.improve({one, one, one, Vector::Zero(2)}, true);
  CHECK(model.memory().row(0).dot(backup.gain().col(0)) ==
        doctest::Approx(gain.dot(Vector{{y[0], last}})).epsilon(1e-3));
}

TEST_CASE("eigenvectors without allocation are those of the matrix") {
  Generator generator(0);
  for (const int size : {1, 2, 3, 9, 60}) {
    Matrix root = Matrix::NullaryExpr(size, size, [&] { return generator.normal(); });
    root.bottomRows(size / 3).setZero();
    const Matrix symmetric = root * root.transpose();
    detail::EigenPairs pairs(size);
    pairs.compute(symmetric);
    CHECK((pairs.vectors * pairs.values.asDiagonal() * pairs.vectors.transpose())
              .isApprox(symmetric));
    CHECK(pairs.vectors.isUnitary());
    CHECK(std::ranges::is_sorted(pairs.values));
  }
}

}  // namespace safety_test
