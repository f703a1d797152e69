#include "plant/dynamics.hpp"

#include <cmath>

#include "plant/runge_kutta.hpp"
#include "support/machines.hpp"
#include "support/plants.hpp"
#include "support/test.hpp"

namespace dynamics_test {

using flexplore::Engine;
using flexplore::Integrator;
using flexplore::detail::DelayLine;
using flexplore::detail::Dynamics;
using test::Matrix;
using test::relative_error;
using test::Vector;

constexpr std::array kIntegrators{Integrator::euler, Integrator::rk4, Integrator::adaptive};

Matrix advanced(Dynamics& dynamics, const Matrix& points) {
  Matrix next(points.rows(), dynamics.model().states());
  dynamics.advance(points, next);
  return next;
}

/// The central difference of a function of one number.
template <class Function>
Matrix slope_of(const Function& function) {
  constexpr double kStep = 1e-5;
  const Matrix after = function(kStep);
  return (after - function(-kStep)) / (2 * kStep);
}

/// Holds every derivative against differences, at `count` random points.
void check_derivatives(Dynamics dynamics, int count) {
  test::Model model = dynamics.model();
  const int d = model.states(), n = model.parameter_count(), r = dynamics.feature_width();
  flexplore::Generator generator(1);
  const Matrix points = test::random_matrix(generator, count, dynamics.columns());
  const Matrix targets = test::random_matrix(generator, count, d);
  const Vector theta = model.parameters();
  const Vector along = test::random_matrix(generator, n, 1);
  const Matrix by_theta = slope_of([&](double h) {
    model.set_parameters(theta + h * along);
    return advanced(dynamics, points);
  });
  model.set_parameters(theta);
  Matrix shift = Matrix::Zero(count, points.cols());
  shift.leftCols(d) = test::random_matrix(generator, count, d);
  const Matrix by_state =
      slope_of([&](double h) { return advanced(dynamics, points + h * shift); });

  Matrix features(n, count * r), jacobian(n, count * d), state_jacobian(count * d, d);
  dynamics.features(points, features);
  dynamics.jacobians(points, {}, jacobian, state_jacobian);
  Matrix from_features = Matrix::Zero(count, d), from_theta(count, d), from_state(count, d);
  for (int i = 0; i < count; ++i) {
    for (const auto& block : dynamics.sparsity().blocks) {
      for (int c = 0; c < std::ssize(block.outputs); ++c) {
        for (const int p : block.parameters) {
          from_features(i, block.outputs[c]) += dynamics.dt() * features(p, i * r + c) * along[p];
        }
      }
    }
    for (int k = 0; k < d; ++k) {
      from_theta(i, k) = jacobian.col(i * d + k).dot(along);
      from_state(i, k) = state_jacobian.row(i * d + k).dot(shift.row(i).head(d));
    }
  }
  CHECK(relative_error(from_features, by_theta) < 2e-5);
  CHECK(relative_error(from_theta, by_theta) < 2e-5);
  CHECK(relative_error(from_state, by_state) < 2e-5);

  Matrix rates(count, d), seeds = targets;
  Vector gradient = Vector::Zero(n);
  dynamics.pull_back(points, {}, seeds, gradient);
  CHECK(gradient.dot(along) ==
        doctest::Approx(targets.cwiseProduct(from_theta).sum()).epsilon(1e-9));
  CHECK(seeds.cwiseProduct(shift.leftCols(d)).sum() ==
        doctest::Approx(targets.cwiseProduct(from_state).sum()).epsilon(1e-9));
  dynamics.predict(points, rates);
  const Vector weights = Vector::LinSpaced(d, 0.5, 3);
  const Matrix errors = (rates - targets) * weights.asDiagonal();
  CHECK(dynamics.loss_gradient(points, targets, gradient, weights) ==
        doctest::Approx(errors.squaredNorm() / (count * d)));
  CHECK(gradient.dot(along) * dynamics.dt() ==
        doctest::Approx(2 * errors.cwiseProduct(from_theta * weights.asDiagonal()).mean())
            .epsilon(1e-9));
  if (dynamics.delay_line().count > 1) return;

  const Vector z = points.row(0).transpose();
  const Matrix directions = test::random_matrix(generator, z.size(), 5);
  Matrix slopes(d, 5), mixed(n, 6 * r);
  Vector next(d);
  dynamics.step_slopes(z, directions, next, slopes);
  dynamics.feature_slopes(z, directions, mixed);
  CHECK(relative_error(next, advanced(dynamics, z.transpose()).transpose()) < 1e-12);
  CHECK(relative_error(mixed.leftCols(r), features.leftCols(r)) < 1e-12);
  for (const int j : {0, 4}) {
    const auto moved = [&](double h) -> Matrix { return (z + h * directions.col(j)).transpose(); };
    CHECK(relative_error(slopes.col(j).transpose(),
                         slope_of([&](double h) { return advanced(dynamics, moved(h)); })) < 2e-5);
    CHECK(relative_error(mixed.middleCols((1 + j) * r, r), slope_of([&](double h) {
                           Matrix there(n, r);
                           dynamics.features(moved(h), there);
                           return there;
                         })) < 1e-4);
  }
}

TEST_CASE("every derivative through every integrator is that of finite differences") {
  for (const Integrator integrator : kIntegrators) {
    for (const double delay : {0.0, 2.3}) {
      CAPTURE(static_cast<int>(integrator));
      CAPTURE(delay);
      const auto check = [&](const test::Model& model, int count) {
        check_derivatives(Dynamics(model, integrator, 0.1).with(DelayLine::fixed(delay)), count);
      };
      check(test::network(3, 2, {5}), 110);
      check(test::formula(test::Formula::late, {-0.7}), 3);
      check(test::network(2, 1, {2}, 0, Engine::autograd), 2);
      check(test::machines()[1].model(0, Engine::autograd), 4);
    }
  }
}

TEST_CASE("the adaptive step follows each machine, also when the input changes on the way") {
  for (const test::Machine& machine : test::machines()) {
    CAPTURE(machine.name);
    const Vector x = test::Rig{machine}.shake(30, 5).x;
    const Vector early = Vector::Map(machine.limits.input_min.data(), machine.inputs);
    const Vector late = Vector::Map(machine.limits.input_max.data(), machine.inputs);
    Dynamics dynamics = Dynamics(machine.make_model(machine.truth, Engine::compiled),
                                 Integrator::adaptive, machine.dt)
                            .with(DelayLine::fixed(1.25));
    Matrix point(1, dynamics.columns());
    point << x.transpose(), late.transpose(), early.transpose();
    const Vector change = machine.flow(machine.flow(x, early, 0.25), late, 0.75) - x;
    const Vector found = advanced(dynamics, point).transpose() - x;
    CHECK((found.array() / change.array() - 1).abs().maxCoeff() < 1e-5);
  }
}

TEST_CASE("Euler's error falls with dt squared, and RK4's with its fifth power") {
  const test::Model model = test::formula(test::Formula::dampers, {1});
  const auto error = [&](Integrator integrator, double dt) {
    Dynamics dynamics(model, integrator, dt);
    return std::abs(advanced(dynamics, Matrix{{1, 0}})(0) - std::exp(-dt));
  };
  CHECK(error(Integrator::euler, 0.01) == doctest::Approx(1e-4 / 2).epsilon(0.01).scale(0));
  CHECK(error(Integrator::rk4, 0.05) ==
        doctest::Approx(std::pow(0.05, 5) / 120).epsilon(0.01).scale(0));
}

TEST_CASE("a stiff step is right in value and slope, even at rest, and its cost is bounded") {
  for (const double speed : {0.5, 3.0, 20.0, 100.0, 1000.0}) {
    CAPTURE(speed);
    Dynamics dynamics(test::formula(test::Formula::dampers, {speed, 0.1}), Integrator::adaptive, 1);
    const double decay = std::exp(-speed);
    CHECK(advanced(dynamics, Matrix{{2, 0, 1}})(0) ==
          doctest::Approx(2 * decay + (1 - decay) / speed).epsilon(1e-5).scale(0));
    Vector next(2);
    Matrix slopes(2, 3);
    dynamics.step_slopes(Vector::Zero(3), Matrix::Identity(3, 3), next, slopes);
    CHECK(std::abs(slopes(0, 0) - decay) < 1e-5);
    CHECK(slopes(0, 2) == doctest::Approx((1 - decay) / speed).epsilon(1e-4).scale(0));
  }
  for (const double speed : {2e3, 1e4, 1e9}) {
    Dynamics dynamics(test::formula(test::Formula::dampers, {speed}), Integrator::adaptive, 1);
    CHECK_FALSE(advanced(dynamics, Matrix{{2, 1}}).allFinite());
    CHECK(dynamics.effort() <= 6 * flexplore::detail::RungeKutta::kMostSteps);
  }
}

TEST_CASE("a point's result does not depend on the others in its batch") {
  Dynamics dynamics(test::formula(test::Formula::logarithm, {-3, 1}), Integrator::adaptive, 0.5);
  const Matrix points{{1.5, 1}, {-1, 0}, {0.02, 2}, {40, -1}};
  const Matrix together = advanced(dynamics, points);
  CHECK(std::isnan(together(1)));
  for (const int i : {0, 2, 3}) CHECK(together(i) == advanced(dynamics, points.row(i))(0));
}

}  // namespace dynamics_test
