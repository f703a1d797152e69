#include "estimate/kalman_recursion.hpp"

#include <Eigen/LU>

#include "flexplore/extend.hpp"
#include "support/test.hpp"

namespace kalman_recursion_test {

using flexplore::Matrix;
using flexplore::Vector;
namespace kalman = flexplore::detail::kalman;

TEST_CASE("the Kalman recursion agrees with the information form, in numbers and in lanes") {
  constexpr int kStates = 3, kParameters = 4;
  constexpr double kNoise = 0.3;
  flexplore::Generator generator(0);
  const auto random = [&](int rows, int columns) -> Matrix {
    return Matrix::NullaryExpr(rows, columns, [&] { return generator.normal(); });
  };
  const Matrix a = random(kStates, kStates), h = random(1, kStates),
               root = random(kStates, kStates);
  const Matrix p = root * root.transpose(), s = random(kParameters, kStates);
  const Matrix by_theta = random(kParameters, kStates), direct = random(kParameters, 1);
  const Vector disturbance = random(kStates, 1).cwiseAbs();

  const Matrix prior = a * p * a.transpose() + Matrix(disturbance.asDiagonal());
  const Matrix posterior = (prior.inverse() + h.transpose() * h / kNoise).inverse();
  const Matrix carried = s * a.transpose() + by_theta;
  const Matrix corrected = carried - (direct + carried * h.transpose()) * h * posterior / kNoise;

  // `lift` makes an entry of a double, and `first` takes it back.
  const auto check = [&](const auto& lift, const auto& first) {
    using Entries = Eigen::Array<decltype(lift(0.0)), Eigen::Dynamic, Eigen::Dynamic>;
    const auto lifted = [&](const Matrix& values) {
      Entries entries(values.rows(), values.cols());
      for (Eigen::Index i = 0; i < values.size(); ++i) entries(i) = lift(values(i));
      return entries;
    };
    Entries covariance = lifted(p), scratch = covariance, cross = lifted(h.transpose());
    Entries sensitivity = lifted(by_theta), feature = lifted(direct);
    kalman::propagate(lifted(a), lifted(s), sensitivity);
    kalman::predict_covariance(lifted(a), disturbance, covariance, scratch);
    kalman::propagate(lifted(h), sensitivity, feature);
    const auto variance =
        kalman::innovation_variance(lifted(h.transpose()).col(0), kNoise, covariance, cross);
    CHECK(first(variance) == doctest::Approx((h * prior * h.transpose())(0) + kNoise));
    kalman::update(cross, lift(HUGE_VAL), feature, covariance, sensitivity);
    kalman::update(cross, variance, feature, covariance, sensitivity);
    for (Eigen::Index i = 0; i < p.size(); ++i)
      CHECK(first(covariance(i)) == doctest::Approx(posterior(i)).epsilon(1e-10));
    for (Eigen::Index i = 0; i < s.size(); ++i)
      CHECK(first(sensitivity(i)) == doctest::Approx(corrected(i)).epsilon(1e-10));
  };
  const auto same = [](double value) { return value; };
  check(same, same);
  check([](double value) { return Eigen::Array2d(value, 1); },
        [](const Eigen::Array2d& lanes) { return lanes[0]; });
}

}  // namespace kalman_recursion_test
