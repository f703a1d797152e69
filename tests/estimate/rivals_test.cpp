#include <Eigen/LU>

#include "estimate/dense_plant.hpp"
#include "estimate/posterior.hpp"
#include "estimate/prediction_errors.hpp"
#include "estimate/rivals/extension.hpp"
#include "estimate/rivals/screen.hpp"
#include "support/machines.hpp"
#include "support/test.hpp"

namespace rivals_test {

using namespace flexplore;
using namespace flexplore::detail;

/// One of each form that has values, for two states and one input.
std::vector<Term> every_term() {
  const auto term = [](Form form, Port port, int target, int source,
                       std::array<double, kMostValues> values) {
    return Term{.form = form,
                .port = port,
                .target = target,
                .source = source,
                .centre = 0.05,
                .width = 1.3,
                .scale = 0.7,
                .values = values};
  };
  return {term(Form::input_lag, Port::input, 0, Term::kNone, {0.2}),
          term(Form::sensor_lag, Port::reading, Term::kAll, Term::kNone, {0.15, 0.04}),
          term(Form::offset, Port::reading, 0, Term::kNone, {0.1}),
          term(Form::drifting_offset, Port::reading, 0, 3, {0.1, -0.2, 0.05}),
          term(Form::friction, Port::rate, 1, 1, {0.3, 0.2}),
          term(Form::friction, Port::input, 0, 1, {0.1, 0.22}),
          term(Form::dead_zone, Port::input, 0, 2, {0.2}),
          term(Form::moved_dead_zone, Port::input, 0, 2, {0.15, 0.3}),
          term(Form::saturation, Port::input, 0, 2, {0.5, 0.6}),
          term(Form::asymmetry, Port::input, 0, 2, {0.1}),
          term(Form::load, Port::rate, 0, Term::kNone, {0.1}),
          term(Form::change, Port::parameter, 1, Term::kNone, {0.4}),
          term(Form::other, Port::rate, 1, 0, {0.1, 0.2, -0.1, 0.3, 0.1, -0.2})};
}

/// Central differences of `values(points)` in theta and in the states, laid out as `place` says.
template <class Values, class Place>
void check_slopes(Model model, const Matrix& points, const Matrix& by_theta, const Matrix& by_state,
                  const Values& values, const Place& place) {
  constexpr double kStep = 1e-6;
  const Vector theta = model.parameters();
  for (int i = 0; i < theta.size() + model.states(); ++i) {
    const auto moved = [&](double step) -> Matrix {
      Vector other = theta;
      Matrix at = points;
      i < theta.size() ? void(other[i] += step) : void(at.col(i - theta.size()).array() += step);
      model.set_parameters(other);
      return values(at);
    };
    const Matrix expected = (moved(kStep) - moved(-kStep)) / (2 * kStep);
    const Matrix found = Matrix::NullaryExpr(
        expected.rows(), expected.cols(), [&](Eigen::Index row, Eigen::Index k) {
          return i < theta.size() ? by_theta(i, place(row, k))
                                  : by_state(place(row, k), i - theta.size());
        });
    CAPTURE(i);
    CHECK((found - expected).norm() < 1e-6 * (1 + expected.norm()));
  }
  model.set_parameters(theta);
}

TEST_CASE("a model with every term has the slopes of finite differences") {
  for (const Engine engine : {Engine::compiled, Engine::autograd}) {
    const bool observes = engine == Engine::autograd;
    const Model own = observes ? test::observed_pendulum({15, 1, 3, 0.4}, engine)
                               : test::formula(test::Formula::pendulum, {15, 1, 3});
    const Sensors own_sensors(own, observes ? std::vector<int>{} : std::vector{1, 0}, {});
    const Model model = extend(own, own_sensors, every_term(), 0.05);
    const Sensors sensors(model, own_sensors);
    Dynamics dynamics(model, Integrator::rk4, 0.05);
    const int d = model.states(), p = sensors.size(), count = observes ? 3 : 12;
    REQUIRE(d == 3 + p);
    Generator generator(1);
    Matrix points = 0.5 * test::random_matrix(generator, count, d + 2);
    points.rightCols<1>().setLinSpaced(-1, 1);  // on both sides of the change

    Matrix by_theta(model.parameter_count(), count * d), by_state(count * d, d), next(count, d);
    dynamics.jacobians(points, {}, by_theta, by_state);
    check_slopes(
        model, points, by_theta, by_state,
        [&](const Matrix& at) { return dynamics.advance(at, next), next; },
        [&](Eigen::Index row, Eigen::Index k) { return row * d + k; });

    Matrix readings(count, p);
    sensors.linearize(points, readings, by_theta.leftCols(count * p), by_state.topRows(count * p));
    check_slopes(
        model, points, by_theta, by_state,
        [&](const Matrix& at) { return sensors.read(at, readings), readings; },
        [&](Eigen::Index row, Eigen::Index j) { return j * count + row; });
  }
}

TEST_CASE("a screen finds the offset and the odds of generalised least squares") {
  test::DensePlant plant(2);
  constexpr double kOffset = 0.2;
  for (const int t : plant.read) plant.samples.reading(t)[0] += kOffset;
  Prior prior(plant.model, {plant.model, {}}, 1, {});
  prior.held = plant.held;
  const Plant parts{plant.dynamics, plant.sensors, prior.held};
  Screen screen(parts, parts, prior, 8);
  PredictionErrors errors(parts, prior, dense_information(plant.model, 1), plant.samples, 0, 8);
  errors.filter().listener = &screen;
  errors.restart(plant.hypothesis);
  double budget = HUGE_VAL;
  REQUIRE(errors.linearize(budget));
  screen.judge();
  const Screen::Lead& lead = *std::ranges::find(
      screen.leads(), Form::offset, [](const Screen::Lead& each) { return each.term.form; });

  // The two gains, and then the offset.
  Matrix columns(plant.errors.size(), 3);
  columns << plant.by_input, Vector::Constant(columns.rows(), lead.term.scale);
  const Matrix weighted = plant.readings_covariance(plant.hypothesis.noise).solve(columns);
  Matrix information = columns.transpose() * weighted;
  information.diagonal().head(2) +=
      kWeakPrior * prior.deviations(plant.learned).cwiseAbs2().cwiseInverse();
  information(2, 2) += 1 / (kSmall * kSmall);
  const Vector score = weighted.transpose() * (plant.errors.array() + kOffset).matrix();
  const Matrix covariance = information.inverse();
  const Vector with = covariance * score,
               without = information.topLeftCorner(2, 2).inverse() * score.head(2);
  CHECK(lead.term.values[0] == doctest::Approx(with[2]).epsilon(1e-6).scale(0));
  CHECK(test::relative_error(lead.shift(plant.learned), with.head(2) - without) < 1e-6);
  CHECK(lead.evidence == doctest::Approx(with[2] * with[2] / covariance(2, 2) +
                                         std::log(covariance(2, 2) / (kSmall * kSmall)))
                             .epsilon(1e-6)
                             .scale(0));
}

}  // namespace rivals_test
