#include "estimate/delay_search.hpp"

#include "support/plants.hpp"
#include "support/test.hpp"

namespace delay_search_test {

using namespace flexplore;
using detail::Dynamics;

TEST_CASE(
    "a search that began under Euler refines the delay under an integrator with more features") {
  constexpr int kRows = 256;
  const Model model = test::formula(test::Formula::pendulum, {15, 1, 3});
  const auto delay_line = detail::DelayLine::between(0, 3, 1.2);
  const Dynamics euler = Dynamics(model, Integrator::euler, 0.02).with(delay_line);
  Dynamics accurate = Dynamics(model, Integrator::rk4, 0.02).with(delay_line);
  REQUIRE(accurate.feature_width() > euler.feature_width());

  Generator generator(0);
  Matrix points = test::random_matrix(generator, kRows, accurate.columns()), rates(kRows, 2);
  points.rightCols(1).setConstant(delay_line.count);
  accurate.set_delay(1.6);
  accurate.predict(points, rates);
  accurate.set_delay(delay_line.delay);
  detail::DelaySearch search(euler, kRows);
  for (int round = 0; round < 5; ++round) search.refine(accurate, {points, rates});
  CHECK(accurate.delay_line().delay == doctest::Approx(1.6).epsilon(0.01));
}

}  // namespace delay_search_test
