#include <cmath>

#include "plan/limits/nominal_law.hpp"
#include "support/held.hpp"
#include "support/plants.hpp"
#include "support/sensed.hpp"
#include "support/test.hpp"

namespace nominal_test {

using flexplore::Explorer;
using flexplore::Options;
using test::Matrix;
using test::Vector;
namespace learner = flexplore::learner;
namespace policy = flexplore::policy;

struct Push : flexplore::Policy {
  void choose(const flexplore::Context& context, flexplore::VectorIn /*x*/,
              flexplore::VectorOut u) override {
    u.setConstant(context.step % 2 == 0 ? 0.1 : -0.1);
  }
};

TEST_CASE("gamma bounds what is added, and the other limits the sum, under every policy") {
  const flexplore::Limits limits{{20, -0.7}, {21.3, 0.9}, {0.3, 0.45}};
  const Vector low = Vector::Map(limits.input_min.data(), 2);
  const Vector high = Vector::Map(limits.input_max.data(), 2);
  const Vector rate = Vector::Map(limits.input_rate.data(), 2);
  auto policies = test::all_policies();
  policies.emplace_back(std::make_shared<Push>());
  for (const flexplore::PolicyChoice& choice : policies) {
    CAPTURE(choice.index());
    Options options{.dt = 0.1, .gamma = 0.25, .policy = choice, .limits = limits};
    if (choice.index() % 2 == 0) options.limits.state_max = {22, 0.8};
    options.limits.state_horizon = 4;
    Explorer explorer(test::network(2, 2, {3}), options);
    Vector x{{20, 0}}, last = x;
    int broken = 0, overruled = 0, dithered = 0;
    for (int t = 0; t < 180; ++t) {
      // It leaves the bounds, and once leaps.
      const Vector nominal{{20.6 + 1.1 * std::sin(0.1 * t), t < 30 ? 0.1 - x[1] : 0.8}};
      const Vector u = explorer.step(x, {.nominal = nominal});
      const Vector nearest =
          nominal.cwiseMax(low.cwiseMax(last - rate)).cwiseMin(high.cwiseMin(last + rate));
      const bool inside = (u.array() >= low.array() && u.array() <= high.array() &&
                           (u - last).array().abs() <= rate.array())
                              .all();
      const bool is_overruled = (nearest - nominal).norm() > 0.25;
      const bool near = is_overruled ? (u - nearest).norm() < 1e-12 : (u - nominal).norm() <= 0.25;
      broken += inside && near ? 0 : 1;
      overruled += is_overruled ? 1 : 0;
      dithered += (u - nearest).norm() > 0.05 ? 1 : 0;
      last = u;
      x += 0.1 * (u - x);
    }
    CHECK(broken == 0);
    CHECK(overruled > 5);
    CHECK(dithered > 10);
  }
}

TEST_CASE("a signal is added as it is, and a step without a nominal input has none") {
  for (const flexplore::PolicyChoice& choice :
       {flexplore::PolicyChoice(policy::HeldRandom{5}), {policy::Prbs{3}}, {policy::Chirp{}}}) {
    const Options options{.dt = 0.1, .gamma = 0.5, .policy = choice};
    Explorer plain(test::matrix_model(Matrix::Zero(1, 2)), options);
    Explorer around(test::matrix_model(Matrix::Zero(1, 2)), options);
    double worst = 0;
    for (int t = 0; t < 30; ++t) {
      const Vector x = Vector::Constant(1, 0.01 * t), nominal = Vector::Constant(1, 7.0 - t);
      const Vector u =
          t < 20 ? Vector(around.step(x, {.nominal = nominal}) - nominal) : around.step(x);
      worst = std::max(worst, (u - plain.step(x)).norm());
    }
    CHECK(worst < 1e-14);
  }
}

TEST_CASE("a blank network's first inputs are only a dither") {
  Explorer explorer(flexplore::Model::network({.states = 2, .inputs = 1}),
                    {.dt = 0.1, .gamma = 0.5, .measured = {0}});
  double furthest = 0, moved = 0, last = 0;
  for (int t = 0; t < 60; ++t) {
    const Vector nominal = Vector::Constant(1, 40 + 3 * t);
    const double added =
        explorer.step(Vector::Constant(1, std::sin(t)), {.nominal = nominal})[0] - nominal[0];
    furthest = std::max(furthest, std::abs(added));
    moved += std::abs(added - std::exchange(last, added)) > 1e-9 ? 1 : 0;
  }
  CHECK(furthest <= 0.5);
  CHECK(moved >= 2);
  CHECK(moved < 30);
}

TEST_CASE("a bad nominal input is refused, and changes nothing") {
  const test::Model model = test::matrix_model(Matrix::Zero(1, 2));
  const Vector x = Vector::Zero(1), two = Vector::Zero(2), one = Vector::Ones(1);
  const Vector lost = Vector::Constant(1, std::nan("")), huge = Vector::Constant(1, 1e20);
  Explorer explorer(model, {.dt = 0.1, .gamma = 0.5, .limits = {.input_min = {0.8}}});
  explorer.step(x, {.nominal = one});
  const std::string before = explorer.checkpoint();
  CHECK_REFUSED("nominal has 2 values, expected 1", explorer.step(x, {.nominal = two}));
  CHECK_REFUSED("nominal[0] is nan", explorer.step(x, {.nominal = lost}));
  CHECK_REFUSED("beyond 1e15", explorer.step(x, {.nominal = huge}));
  CHECK_REFUSED("need a nominal input at every step", explorer.step(x));
  CHECK(explorer.checkpoint() == before);
  Explorer unbounded(model, {.dt = 0.1, .limits = {.input_min = {-2}, .input_max = {2}}});
  CHECK_REFUSED("nominal needs gamma", unbounded.step(x, {.nominal = one}));
}

TEST_CASE("the controller's law is found, across new set points and a wrapping angle") {
  flexplore::detail::InputLimits limits(1, 1, {});
  flexplore::detail::NominalLaw law(limits, 3, {0});
  flexplore::Generator generator(1);
  Vector x = Vector::Zero(3), nominal(1);
  for (int t = 0; t < 200; ++t) {
    x.head(2) += Vector{{0.02 * generator.normal() - 0.1 * x[0], 40 * generator.normal()}};
    nominal[0] = 5 - 3 * x[0] + 0.01 * x[1] + (t / 70 % 2 == 0 ? 0 : 20);
    limits.centre_on(nominal);
    law.observe(Vector{{std::remainder(x[0] + std::numbers::pi, 2 * std::numbers::pi), x[1], 7}});
  }
  CHECK(law.slopes()(0, 0) == doctest::Approx(-3).epsilon(0.01));
  CHECK(100 * law.slopes()(0, 1) == doctest::Approx(1).epsilon(0.01));
  CHECK(law.slopes()(0, 2) == 0);
}

TEST_CASE("the safety filter counts on the controller") {
  // Alone, the plant runs away. Under the controller, the dither can take it to 0.25.
  for (const double bound : {0.15, 0.6}) {
    Explorer explorer(
        test::matrix_model(Matrix{{2, 1}}),
        {.dt = 0.05,
         .gamma = 1,
         .policy = policy::HeldRandom{20},
         .learner = learner::LeastSquares{},
         .limits = {.state_min = {-bound}, .state_max = {bound}, .state_horizon = 20}});
    Vector x = Vector::Zero(1);
    double furthest = 0;
    int steered = 0;
    for (int t = 0; t < 300; ++t) {
      const Vector nominal = -6 * x;
      x += 0.05 * (2 * x + explorer.step(x, {.nominal = nominal}));
      furthest = std::max(furthest, std::abs(x[0]));
      // By then the inputs have grown to their full size.
      steered += t >= 170 && explorer.last_step().steered ? 1 : 0;
    }
    CHECK(furthest < bound);
    CHECK(furthest > std::min(0.7 * bound, 0.24));
    CHECK((steered > 0) == (bound < 0.25));
  }
}

TEST_CASE("a balanced cartpole is identified from noisy sensors, and a checkpoint resumes it") {
  const test::Held& cartpole = test::held_machines()[1];
  Options options = cartpole.options(0);
  options.policy = policy::Lookahead{10, 6};
  options.delay = 1;
  Explorer explorer(cartpole.machine.model(0), options);
  test::Flight flight{.held = cartpole, .delay = 1};
  flight.explore(explorer, 250);
  CHECK(flight.is_up());
  CHECK(flight.most_added <= cartpole.gamma);
  const Vector found = explorer.model().parameters();
  for (const int i : {0, 2, 3})
    CHECK(found[i] / cartpole.machine.truth[i] == doctest::Approx(1).epsilon(0.03));

  Explorer resumed(cartpole.machine.model(1), options);
  resumed.restore(explorer.checkpoint());
  test::Flight copy = flight;
  CHECK(copy.explore(resumed, 15).rig.x == flight.explore(explorer, 15).rig.x);
}

}  // namespace nominal_test
