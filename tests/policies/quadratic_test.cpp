#include <cmath>

#include "plan/limits/input_limits.hpp"
#include "support/plants.hpp"
#include "support/test.hpp"

namespace quadratic_test {

using flexplore::Generator;
using flexplore::detail::BallSolver;
using flexplore::detail::InputLimits;
using test::Matrix;
using test::Vector;

double objective(const Matrix& q, const Vector& b, const Vector& u) {
  return u.dot(q.lazyProduct(u)) - 2 * b.dot(u);
}

/// u is the global maximiser if and only if (Q - mu I) u = b with mu I - Q positive semidefinite.
void check_optimal(const Matrix& q, const Vector& b, double radius, Generator& generator) {
  const auto m = b.size();
  Vector u(m);
  BallSolver(static_cast<int>(m)).maximize(q, b, radius, u);
  REQUIRE(u.norm() == doctest::Approx(radius).epsilon(1e-12).scale(0));
  const double size = q.norm() * radius + b.norm();
  const Vector slope = q.lazyProduct(u) - b;
  const double mu = slope.dot(u) / (radius * radius);
  CHECK((slope - mu * u).norm() <= 1e-7 * size);
  double best = -HUGE_VAL;
  for (int i = 0; i < 200; ++i) {
    best =
        std::max(best, objective(q, b, radius * test::random_matrix(generator, m, 1).normalized()));
  }
  Vector top = test::random_matrix(generator, m, 1);
  for (int i = 0; i < 100 && q.norm() > 0; ++i) top = test::product(q / q.norm(), top).normalized();
  CHECK(mu >= top.dot(q.lazyProduct(top)) - 1e-7 * size / radius);
  CHECK(objective(q, b, u) >= best - 1e-9 * size * radius);
}

TEST_CASE("the ball solver finds the global maximum, in every degenerate case and at any scale") {
  Generator generator(0);
  for (const int m : {1, 2, 3, 6}) {
    for (const double q_scale : {0.0, 1e-12, 1.0, 1e12}) {
      for (const double b_scale : {0.0, 1e-12, 1.0, 1e12}) {
        CAPTURE(m);
        CAPTURE(q_scale);
        CAPTURE(b_scale);
        const Matrix a = test::random_matrix(generator, m, m);
        Vector b = b_scale * test::random_matrix(generator, m, 1);
        const double radius = std::exp(3 * generator.normal());
        check_optimal(q_scale * test::product(a, a.transpose()), b, radius, generator);
        check_optimal(q_scale * test::product(a.col(0), a.col(0).transpose()), b, radius,
                      generator);
        check_optimal(q_scale * Matrix::Identity(m, m), b, radius, generator);
        // b orthogonal to the top eigenvector, exactly and by rounding.
        const Vector axis = a.col(0).normalized();
        const Matrix mirror = Matrix::Identity(m, m) - 2 * test::product(axis, axis.transpose());
        const Matrix diagonal = (q_scale * Vector::LinSpaced(m, 2, 1)).asDiagonal();
        b[0] = 0;
        check_optimal(diagonal, b, radius, generator);
        check_optimal(test::product(test::product(mirror, diagonal), mirror),
                      test::product(mirror, b), radius, generator);
      }
    }
  }
}

TEST_CASE("within bounds and a rate, the maximum is at least that of brute force") {
  Generator generator(1);
  for (int trial = 0; trial < 120; ++trial) {
    CAPTURE(trial);
    const int m = 1 + trial % 3;
    const double gamma = trial % 4 == 0 ? HUGE_VAL : 1;
    flexplore::Limits given;
    for (int j = 0; j < m; ++j) {
      given.input_min.push_back(generator.uniform(-1.2, 0.2));
      given.input_max.push_back(generator.uniform(0.3, 1.2));
      given.input_rate.push_back(generator.uniform(0.3, 3));
    }
    InputLimits limits(m, gamma, given);
    const Matrix a = test::random_matrix(generator, m, m);
    const Matrix q = test::product(a, a.transpose());
    const Vector b = test::random_matrix(generator, m, 1);
    const auto allowed = [&](const Vector& u) {
      bool inside = u.norm() <= gamma;
      for (int j = 0; j < m; ++j) {
        inside = inside && u[j] >= given.input_min[j] && u[j] <= given.input_max[j] &&
                 std::abs(u[j] - limits.rest()[j]) <= given.input_rate[j];
      }
      return inside;
    };
    Vector u(m);
    limits.maximize(q, b, u);
    CHECK(allowed(u));
    double best = -HUGE_VAL;
    for (int i = 0; i < 4000; ++i) {
      const Vector rival = Vector::NullaryExpr(m, [&] { return generator.uniform(-1.2, 1.2); });
      if (allowed(rival)) best = std::max(best, objective(q, b, rival));
    }
    CHECK(objective(q, b, u) >= best - 1e-9);
  }
}

}  // namespace quadratic_test
