// The form that the built-in network takes for a log.

#include <Eigen/LU>
#include <cmath>

#include "flexplore/fit.hpp"
#include "flexplore/generator.hpp"
#include "flexplore/linearize.hpp"
#include "model/state_space.hpp"
#include "support/sensed.hpp"
#include "support/test.hpp"

namespace network_fit_test {

using namespace flexplore;
using detail::StateSpace;

Matrix weights_of(const Model& model, StateSpace::Part part) {
  Vector theta = model.parameters();
  return StateSpace::of(model).value().part(theta, part);
}

/// A mass with dry friction, whose controller follows a random speed against pulses of this size.
Log drive_log(double pulse, std::uint64_t seed) {
  constexpr double kPeriod = 0.02;
  constexpr int kParts = 20;
  Generator generator(seed);
  Log log{{"t", {"q"}, {"u"}}};
  double q = 0, v = 0, wanted = 0;
  for (int row = 0; row < 300; ++row) {
    if (row % 25 == 0) wanted = (row % 100 < 50 ? 1 : -1) * generator.uniform(0.3, 1.5);
    const double u = 6 * (wanted - v) + (row % 10 < 5 ? pulse : -pulse);
    log.times.push_back(row * kPeriod);
    log.values.insert(log.values.end(), {q + 1e-4 * generator.normal(), u});
    for (int i = 0; i < kParts; ++i) {
      v += kPeriod / kParts * (u - 2 * v - 2 * std::tanh(v / 0.1));
      q += kPeriod / kParts * v;
    }
  }
  return log;
}

/// A first-order lag that gets this function of the input.
template <class Function>
Log lag_log(const Function& function, double noise) {
  Generator generator(0);
  Log log{{"t", {"y"}, {"u"}}};
  double y = 0, u = 0;
  for (int row = 0; row < 200; ++row) {
    if (row % 4 == 0) u = generator.uniform(-2, 2);
    log.times.push_back(row);
    log.values.insert(log.values.end(), {y + noise * generator.normal(), u});
    y += 0.2 * (function(u) - y);
  }
  return log;
}

TEST_CASE("a drive's position comes out as an integral, and larger inputs do no harm") {
  const Log log = drive_log(0, 0), pulsed = drive_log(10, 1);
  const Model model = Model::network({2, 1});
  FitOptions options{.iterations = 20, .test = &pulsed, .measured = {0}};
  const FitResult result = fit(model, log, options);
  // The position moves the speed's rate by next to nothing, beside the speed itself.
  Matrix slopes(2, 3);
  Vector rate(2);
  const Vector middle = weights_of(model, StateSpace::kOffset),
               spread = weights_of(model, StateSpace::kSpread);
  model.slopes(middle, Matrix(spread.asDiagonal()), rate, slopes);
  CHECK(std::abs(slopes.leftCols(2).determinant()) < 0.01 * std::abs(slopes(0, 1) * slopes(1, 1)));
  // The input acts almost linearly, also far beyond the log's.
  const Vector gains = slopes.col(2);
  model.slopes(middle + 10 * spread[2] * Vector::Unit(3, 2), Matrix(spread.asDiagonal()), rate,
               slopes);
  CHECK((slopes.col(2) - gains).norm() < 0.05 * gains.norm());
  options.bounds = {{"out_weight", 0, 0}};
  CHECK(result.simulation_rmse[0] <
        0.5 * fit(Model::network({2, 1}), log, options).simulation_rmse[0]);
}

TEST_CASE("a linear plant leaves the units out, and a refit adds them where the input bends") {
  const Model model = Model::network({1, 1});
  const FitOptions options{.iterations = 8, .measured = {0}};
  fit(model, lag_log([](double u) { return u; }, 0.05), options);
  CHECK(weights_of(model, StateSpace::kOut).isZero(0));
  const Log bent = lag_log([](double u) { return u + 0.5 * u * u; }, 0.01);
  CHECK(fit(model, bent, options).simulation_rmse[0] < 0.03);
}

TEST_CASE("a network that loses to its linear start on the held-out rows is warned of") {
  const Log bent = lag_log([](double u) { return u + 0.4 * u * u * u; }, 0.01);
  const Log straight = lag_log([](double u) { return 1.9 * u; }, 0.01);
  const auto warns = [&](const Log& test) {
    const FitOptions options{.iterations = 5, .test = &test, .measured = {0}};
    return test::mentions(fit(Model::network({1, 1}), bent, options).warnings, "its linear part");
  };
  CHECK(warns(straight));
  CHECK(!warns(bent));
}

TEST_CASE("the order of a lag is one, and the linear model has no units") {
  const Log log = lag_log([](double u) { return u; }, 0.05);
  const Order order = choose_order(log);
  CHECK(order.states == 1);
  CHECK(order.tried.size() == 4);
  const Model model = Model::linear({order.states, 1});
  CHECK(model.parameter_count() == 8);
  const FitResult result = fit(model, log, {.measured = {0}});
  const LinearSystem view = linearize(model, {.uncertainty = &result.uncertainty});
  CHECK(view.poles.at(0).real() == doctest::Approx(std::log(0.8)).epsilon(0.01));
  const FrequencyResponse steady = view.frequency_response({0});
  CHECK(std::abs(steady.values.at(0) - 1.0) < 3 * steady.magnitude_error.at(0));
  CHECK(steady.magnitude_error[0] < 0.02);
  CHECK_REFUSED("too short", choose_order({{"t", {"y"}, {"u"}}, {0, 1, 2}, {0, 1, 1, 0, 0, 1}}));
}

}  // namespace network_fit_test
