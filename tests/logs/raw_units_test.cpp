#include "fit/raw_units.hpp"

#include <cmath>
#include <utility>

#include "support/plants.hpp"
#include "support/test.hpp"

namespace raw_units_test {

using namespace flexplore;
using detail::RawUnits;

constexpr int kRows = 40;

/// A vessel that is filled and leaks. Its pressure is logged as `offset + unit x`.
Log vessel(double offset, double unit) {
  Generator generator(0);
  Log log{{"t", {"p"}, {"u"}}};
  double x = 0, u = 0;
  for (int row = 0; row <= kRows; ++row) {
    if (row % 4 == 0) u = generator.uniform(-1, 1);
    log.times.push_back(0.1 * row);
    log.values.insert(log.values.end(), {offset + unit * x, u});
    x += 0.1 * (2 * u - std::sin(x));
  }
  return log;
}

/// The errors of the rates, relative to those of no model. A value after theta is drawn to 3.
class RateErrors final : public detail::LeastSquaresProblem {
 public:
  RateErrors(Model model, const Log& log)
      : model_(std::move(model)), points_(log.points().topRows(kRows)) {
    targets_ = (log.points().col(0).tail(kRows) - points_.col(0)) / 0.1;
  }

  double loss(VectorIn values) override {
    const int n = model_.parameter_count();
    model_.set_parameters(values.head(n));
    model_.predict(points_, errors_);
    errors_ = (errors_ - targets_) / targets_.norm();
    extra_ = values.tail(values.size() - n).array() - 3;
    return (errors_.squaredNorm() + extra_.squaredNorm()) / 2;
  }
  void gradient(Vector& gradient) override {
    Matrix unused;
    normal_equations(gradient, unused);
  }
  void normal_equations(Vector& gradient, Matrix& curvature) override {
    const int n = model_.parameter_count();
    Matrix slopes(n, kRows);
    model_.features(points_, slopes);
    slopes /= targets_.norm();
    gradient.resize(n + extra_.size());
    gradient.head(n) = test::product(slopes, errors_);
    gradient.tail(extra_.size()) = extra_;
    curvature.setIdentity(gradient.size(), gradient.size());
    curvature.topLeftCorner(n, n).triangularView<Eigen::Lower>() =
        test::product(slopes, slopes.transpose());
  }

 private:
  Model model_;
  Matrix points_, targets_, errors_ = Matrix(kRows, 1);
  Vector extra_;
};

TEST_CASE("a network fits alike in any units, and a trained one is not disturbed") {
  Model model = test::network(1, 1, {3});
  const Vector untrained = model.parameters();
  std::vector<double> losses;
  for (const auto& [offset, unit] : {std::pair{-300.0, 10.0}, {1e5, 3e3}, {2e-4, 1e-6}}) {
    model.set_parameters(untrained);
    const Log log = vessel(offset, unit);
    const RawUnits units(model, log, {0}, {});
    CHECK(model.parameters() == untrained);
    RateErrors problem(model, log);
    Vector theta = units.start(problem, untrained);
    units.minimize(problem, theta, {.iterations = 15});
    losses.push_back(problem.loss(theta));
    CHECK(losses.back() < 1e-3);
    CHECK(losses.back() == doctest::Approx(losses[0]).epsilon(1e-3).scale(0));

    const Vector trained = theta;
    CHECK(units.start(problem, trained) == trained);
    units.minimize(problem, theta, {.iterations = 0});
    CHECK(theta == trained);
  }
}

TEST_CASE("bounds hold in raw units, and further values pass through") {
  const Model model = test::network(1, 1, {3});
  const Log log = vessel(1e5, 3e3);
  const RawUnits units(model, log, {0}, {});
  RateErrors problem(model, log);
  const int n = model.parameter_count(), bias = 6;
  Vector values = Vector::Zero(n + 1);
  values.head(n) = model.parameters();
  values = units.start(problem, values);
  CHECK(values[n] == 0);
  const double before = problem.loss(values.head(n)), first = values[bias];
  detail::MinimizeOptions options{15, Vector::Constant(n + 1, -HUGE_VAL),
                                  Vector::Constant(n + 1, HUGE_VAL)};
  options.lowest[bias] = options.highest[bias] = first;
  options.highest[n] = 2;
  units.minimize(problem, values, options);
  CHECK(values[bias] == first);
  CHECK(values[n] == 2);
  CHECK(problem.loss(values.head(n)) < before / 10);
}

TEST_CASE("physical parameters keep their meaning") {
  const Model model = test::matrix_model(Matrix{{0.5, 0.1}});
  const Log log = vessel(1e5, 3e3);
  RateErrors problem(model, log);
  CHECK(RawUnits(model, log, {0}, {}).start(problem, model.parameters()) == Vector{{0.5, 0.1}});
}

}  // namespace raw_units_test
