#include "estimate/solver.hpp"

#include <Eigen/QR>

#include "estimate/dense_plant.hpp"
#include "estimate/least_squares.hpp"
#include "estimate/prediction_errors.hpp"
#include "support/test.hpp"

namespace solver_test {

using namespace flexplore;
using namespace flexplore::detail;

/// Half the sum of the squares of some residuals, whose slopes are central differences.
class Squares final : public LeastSquaresProblem {
 public:
  explicit Squares(std::function<Vector(const Vector&)> residuals)
      : residuals_(std::move(residuals)) {}

  double loss(VectorIn values) override { return residuals_(at_ = values).squaredNorm() / 2; }
  void gradient(Vector& gradient) override {
    Matrix curvature;
    normal_equations(gradient, curvature);
  }
  void normal_equations(Vector& gradient, Matrix& curvature) override {
    const Vector residuals = residuals_(at_);
    Matrix slopes(residuals.size(), at_.size());
    for (Eigen::Index i = 0; i < at_.size(); ++i) {
      const Vector change = 1e-6 * Vector::Unit(at_.size(), i);
      slopes.col(i) = (residuals_(at_ + change) - residuals_(at_ - change)) / 2e-6;
    }
    gradient = slopes.transpose() * residuals;
    curvature = slopes.transpose() * slopes;
  }

 private:
  std::function<Vector(const Vector&)> residuals_;
  Vector at_;
};

TEST_CASE("the solver finds the minimum of Rosenbrock's valley, also on a bound") {
  Squares valley([](const Vector& x) { return Vector{{10 * (x[1] - x[0] * x[0]), 1 - x[0]}}; });
  Vector values{{-1.2, 1}};
  CHECK(minimize(valley, values, {.iterations = 100}));
  CHECK(values.isApprox(Vector::Ones(2), 1e-6));

  values << -1.2, 1;
  CHECK(minimize(valley, values,
                 {.iterations = 100, .lowest = Vector{{-2, -2}}, .highest = Vector{{0.5, 2}}}));
  CHECK(values.isApprox(Vector{{0.5, 0.25}}, 1e-4));
}

TEST_CASE("the solver agrees with QR on columns of very different sizes") {
  Generator generator(0);
  Matrix columns = Matrix::NullaryExpr(30, 4, [&] { return generator.normal(); });
  columns *= Vector{{1e-3, 1, 30, 1e3}}.asDiagonal();
  const Vector targets = Vector::NullaryExpr(30, [&] { return generator.normal(); });
  Squares line([&](const Vector& x) -> Vector { return columns * x - targets; });
  Vector values = Vector::Zero(4);
  CHECK(minimize(line, values, {.iterations = 100, .tolerance = 1e-12}));
  const Vector expected = columns.colPivHouseholderQr().solve(targets);
  CHECK(values.cwiseQuotient(expected).isApprox(Vector::Ones(4), 1e-4));
}

TEST_CASE("a solver that pauses ends where one without a limit does") {
  const auto solve = [](double budget) {
    test::DensePlant plant(5);
    Prior prior(plant.model, {plant.model, {}}, 1, {});
    prior.held = plant.held;
    prior.least_spread.setOnes();
    PredictionErrors errors({plant.dynamics, plant.sensors, prior.held}, prior,
                            dense_information(plant.model, 1), plant.samples, 1, 8);
    plant.hypothesis.theta(plant.learned) *= 1.3;
    errors.restart(plant.hypothesis);
    Solver solver(PredictionErrors::kSchedule);
    int pauses = 0;
    for (int iterations = 0; iterations < 5;) {
      double left = budget;
      ++(solver.advance(errors, left) == Solver::Status::paused ? pauses : iterations);
    }
    CHECK((pauses > 0) == std::isfinite(budget));
    return errors.filter().belief.at;
  };
  const Hypothesis whole = solve(HUGE_VAL);
  for (const double budget : {1.0, 7.0, 50.0}) {
    const Hypothesis paused = solve(budget);
    CHECK(paused.theta.isApprox(whole.theta, 1e-8));
    CHECK(paused.noise.isApprox(whole.noise, 1e-6));
  }
}

}  // namespace solver_test
