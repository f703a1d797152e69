#include <cmath>

#include "support/plants.hpp"
#include "support/test.hpp"

namespace limits_test {

using flexplore::Explorer;
using flexplore::Limits;
using test::Matrix;
using test::Vector;
namespace learner = flexplore::learner;
namespace policy = flexplore::policy;

TEST_CASE("gamma, the bounds and the rate hold exactly under every policy") {
  const test::Model model = test::network(2, 2, {4});
  const Limits limits{.input_min = {-0.3, 0.1}, .input_max = {0.9, 0.7}, .input_rate = {0.1, 0.33}};
  for (const flexplore::PolicyChoice& choice : test::all_policies()) {
    for (const double gamma : {0.8, HUGE_VAL}) {
      CAPTURE(choice.index());
      flexplore::Options options{.dt = 0.1, .gamma = gamma, .policy = choice, .limits = limits};
      if (gamma < 1) options.limits.state_max = {0.2, HUGE_VAL};
      Explorer explorer(model, options);
      test::Run run{[](const Vector& x, const Vector& u) -> Vector { return u - x; },
                    Vector::Zero(2), 0.1};
      Vector last{{0, 0.1}};
      bool holds = true;
      double moved = 0;
      for (const Vector& u : run.explore(explorer, 100).inputs) {
        holds = holds && std::hypot(u[0], u[1]) <= gamma;
        for (int j = 0; j < 2; ++j) {
          holds = holds && u[j] >= limits.input_min[j] && u[j] <= limits.input_max[j] &&
                  std::abs(u[j] - last[j]) <= limits.input_rate[j];
        }
        moved += (u - last).norm();
        last = u;
      }
      CHECK(holds);
      CHECK(moved > 0.5);
    }
  }
}

TEST_CASE("contradictory limits are refused before any input") {
  const test::Model model = test::matrix_model(Matrix::Zero(1, 3));
  const auto with = [&](const Limits& limits, double gamma = 1) {
    return Explorer(model, {.dt = 0.1, .gamma = gamma, .limits = limits});
  };
  CHECK_REFUSED("input_min[1] is 2", with({.input_min = {0, 2}, .input_max = {1, 1}}, 5));
  // These would suit a nominal input, so only the first step can tell.
  CHECK_REFUSED("no input within gamma", with({.input_min = {0.8, 0.8}}).step(Vector::Zero(1)));
  CHECK_REFUSED("input 1 is unbounded",
                with({.input_min = {0, 0}, .input_max = {1, HUGE_VAL}}, HUGE_VAL));
  CHECK_REFUSED("input_rate[0] is 0", with({.input_rate = {0, 1}}));
  CHECK_REFUSED("input_max has 1 value, expected 2", with({.input_max = {1}}));
  CHECK_REFUSED("state_min[0] is 1", with({.state_min = {1}, .state_max = {-1}}));
  CHECK_REFUSED("not a number", with({.state_max = {std::nan("")}}));
  CHECK_REFUSED("gamma is -1", with({}, -1));
}

TEST_CASE("state bounds are kept by prediction, and still approached") {
  for (const flexplore::PolicyChoice& choice :
       {flexplore::PolicyChoice(policy::Lookahead{}), {policy::Flex{}}, {policy::Periodic{33}}}) {
    CAPTURE(choice.index());
    Explorer explorer(test::formula(test::Formula::pendulum, {0, 0, 0}),
                      {.dt = 0.05,
                       .gamma = 3,
                       .policy = choice,
                       .learner = learner::GaussNewton{},
                       .limits = {.state_min = {-0.8, -HUGE_VAL}, .state_max = {0.8, HUGE_VAL}}});
    test::Run run{test::pendulum, Vector::Zero(2), 0.05, 1e-3};
    int outside = 0;
    double furthest = 0;
    for (const Vector& x : run.explore(explorer, 400).states) {
      outside += std::abs(x[0]) > 0.8 ? 1 : 0;
      furthest = std::max(furthest, std::abs(x[0]));
    }
    CHECK(outside <= 4);
    CHECK(furthest > 0.7 * 0.8);
  }
}

TEST_CASE("a state outside its bound is steered back") {
  Explorer explorer(test::matrix_model(Matrix{{0, 1}}),
                    {.dt = 0.1,
                     .gamma = 1,
                     .policy = policy::HeldRandom{},
                     .learner = learner::LeastSquares{},
                     .limits = {.state_min = {-1}, .state_max = {1}}});
  test::Run run{[](const Vector& /*x*/, const Vector& u) { return u; }, Vector{{5}}, 0.1};
  // The way back takes 40 steps, after the first pulses.
  CHECK(std::abs(run.explore(explorer, 85).x[0]) < 1);
}

TEST_CASE("a model that has the input's effect backwards does not push outwards for ever") {
  // The second state is constant, so under a held input it explains the rate just as well.
  Explorer explorer(test::matrix_model(Matrix{{0, 0, -30}, {0, 0, 0}}),
                    {.dt = 0.1,
                     .gamma = 1,
                     .policy = policy::HeldRandom{},
                     .learner = learner::LeastSquares{},
                     .limits = {.state_min = {-1, -HUGE_VAL}, .state_max = {1, HUGE_VAL}}});
  test::Run run{[](const Vector& /*x*/, const Vector& u) { return Vector{{u[0], 0}}; },
                Vector{{50, 1}}, 0.1};
  CHECK(run.explore(explorer, 60).x[0] < 48);
}

}  // namespace limits_test
