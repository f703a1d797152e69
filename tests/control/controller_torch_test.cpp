#include <torch/nn/module.h>
#include <torch/types.h>

#include <Eigen/LU>
#include <cmath>
#include <limits>
#include <numbers>

#include "control/box_qp.hpp"
#include "flexplore/control.hpp"
#include "flexplore/generator.hpp"
#include "support/test.hpp"

namespace {

using flexplore::Controller;
using flexplore::ControlOptions;
using flexplore::Cost;
using flexplore::Engine;
using flexplore::Generator;
using flexplore::Matrix;
using flexplore::Model;
using flexplore::Plan;
using flexplore::Vector;
using flexplore::VectorIn;
using flexplore::VectorOut;

constexpr double kInfinity = std::numeric_limits<double>::infinity();

/// f(z) = z' weight, then `finish`.
struct Formula : torch::nn::Module {
  using Finish = std::function<torch::Tensor(const torch::Tensor& z, const torch::Tensor& linear)>;

  Formula(Matrix slopes, Finish then) : finish(std::move(then)) {
    weight = register_parameter(
        "weight",
        torch::from_blob(slopes.data(), {slopes.cols(), slopes.rows()}, torch::kDouble).clone());
  }
  [[nodiscard]] torch::Tensor forward(const torch::Tensor& z) const {
    return finish ? finish(z, z.matmul(weight)) : z.matmul(weight);
  }

  torch::Tensor weight;
  Finish finish;
};

Model formula(const Matrix& slopes, const Formula::Finish& finish = {},
              Engine engine = Engine::automatic) {
  const auto states = static_cast<int>(slopes.rows());
  return {std::make_shared<Formula>(slopes, finish),
          {.states = states, .inputs = static_cast<int>(slopes.cols()) - states, .engine = engine}};
}

/// q'' = 10 sin q - 0.1 q' + u, with q = 0 upright.
Model pendulum() {
  return formula(Matrix{{0, 1, 0}, {0, -0.1, 1}}, [](const auto& z, const auto& linear) {
    return torch::cat({linear.slice(1, 0, 1), linear.slice(1, 1) + 10 * z.slice(1, 0, 1).sin()}, 1);
  });
}

Cost upright() {
  return {.terms = 3, .residuals = [](VectorIn x, VectorIn u, VectorOut r) {
            r << 10 * std::sin(x[0] / 2), 0.3 * x[1], 0.1 * u[0];
          }};
}

Matrix gaussian(int rows, int columns, Generator& generator) {
  return Matrix::NullaryExpr(rows, columns, [&] { return generator.normal(); });
}

TEST_CASE("the controller plans with its integrator, and from where late inputs will lead") {
  const Cost cost{.terms = 2,
                  .residuals = [](VectorIn x, VectorIn u, VectorOut r) { r << x[0], 0.05 * u[0]; }};
  // x' = x + u, which is unstable, solved exactly.
  const auto flow = [](double x, double u, double time) { return (x + u) * std::exp(time) - u; };
  ControlOptions options{.dt = 0.2, .horizon = 10, .integrator = flexplore::Integrator::adaptive};
  const Plan plan = Controller(formula(Matrix{{1, 1}}), cost, options).plan(Vector::Ones(1));
  CHECK(plan.states(0, 1) == doctest::Approx(flow(1, plan.inputs(0, 0), 0.2)).epsilon(1e-6));

  const auto distance_left = [&](double told) {
    options.delay = told;
    Controller controller(formula(Matrix{{1, 1}}), cost, options);
    std::array<double, 4> sent{};
    double x = 1;
    for (int t = 0; t < 20; ++t) {
      sent = {controller.step(Vector{{x}})[0], sent[0], sent[1], sent[2]};
      x = flow(flow(x, sent[3], 0.1), sent[2], 0.1);
    }
    return std::abs(x);
  };
  CHECK(distance_left(2.5) < 1e-4);
  CHECK(distance_left(0) > 1);
}

/// A random linear plant with three states and two inputs, and the cost |root z|^2.
struct Regulator {
  static constexpr double kDt = 0.1;

  explicit Regulator(Generator generator)
      : slopes(gaussian(3, 5, generator)),
        root(gaussian(6, 5, generator)),
        start(3 * gaussian(3, 1, generator)) {}

  [[nodiscard]] Cost cost() const {
    return {.terms = 6, .residuals = [this](VectorIn x, VectorIn u, VectorOut r) {
              r = root.leftCols(3) * x + root.rightCols(2) * u;
            }};
  }

  /// Every residual along the trajectory that these inputs give.
  [[nodiscard]] Vector residuals(const Vector& inputs) const {
    const Eigen::Index horizon = inputs.size() / 2;
    Vector all(6 * (horizon + 1));
    Vector z(5);
    z.head(3) = start;
    for (Eigen::Index t = 0; t < horizon; ++t) {
      z.tail(2) = inputs.segment(2 * t, 2);
      all.segment(6 * t, 6) = root * z;
      z.head(3) += kDt * (slopes * z).eval();
    }
    all.tail(6) = root.leftCols(3) * z.head(3);
    return all;
  }

  Matrix slopes, root;
  Vector start;
};

/// Minimises x'Hx / 2 + g'x in a box by trying each entry free, at its lower and at its upper
/// bound.
Vector enumerate_faces(const Matrix& h, const Vector& g, const Vector& lower, const Vector& upper) {
  Vector best;
  double least = kInfinity;
  for (int face = 0; face < std::pow(3, g.size()); ++face) {
    Matrix left = h;
    Vector right = -g;
    for (int i = 0, rest = face; i < g.size(); ++i, rest /= 3) {
      if (rest % 3 == 0) continue;
      left.row(i) = Vector::Unit(g.size(), i);
      right[i] = rest % 3 == 1 ? lower[i] : upper[i];
    }
    const Vector x = (left.inverse() * right).cwiseMax(lower).cwiseMin(upper);
    if (const double value = x.dot(h * x / 2 + g); value < least) {
      least = value;
      best = x;
    }
  }
  return best;
}

}  // namespace

TEST_CASE("a linear plant gets the Riccati solution, from either engine") {
  for (const Engine engine : {Engine::autograd, Engine::compiled}) {
    const Regulator problem{Generator(static_cast<int>(engine))};
    const int horizon = 20;
    Controller controller(
        formula(problem.slopes, {}, engine), problem.cost(),
        {.dt = Regulator::kDt, .horizon = horizon, .final_weight = 3, .restarts = 0});
    const Plan& plan = controller.plan(problem.start);
    CHECK(plan.converged);
    CHECK(plan.iterations == 2);  // one to solve it, and one to see that

    const Matrix step = Matrix::Identity(3, 5) + Regulator::kDt * problem.slopes;
    const Matrix weights = problem.root.transpose() * problem.root;
    Matrix value = 3 * weights.topLeftCorner(3, 3);
    for (Eigen::Index t = horizon - 1; t >= 0; --t) {
      const Matrix q = weights + step.transpose() * value * step;
      const Matrix gain = -Matrix(q.bottomRightCorner(2, 2)).inverse() * q.bottomLeftCorner(2, 3);
      value = q.topLeftCorner(3, 3) + q.topRightCorner(3, 2) * gain;
      CHECK((plan.gains.middleCols(3 * t, 3) - gain).norm() < 1e-5);
      CHECK((plan.inputs.col(t) - gain * plan.states.col(t)).norm() < 1e-5);
    }
    CHECK(plan.cost == doctest::Approx(problem.start.dot(value * problem.start)).epsilon(1e-9));
  }
}

TEST_CASE("the box solver agrees with trying every face") {
  Generator generator(1);
  for (int trial = 0; trial < 200; ++trial) {
    const int size = 1 + trial % 4;
    const Matrix root = gaussian(size + 1, size, generator);
    const Matrix h = root.transpose() * root;
    const Vector g = 2 * gaussian(size, 1, generator);
    // Some bounds are zero, on one side or on both.
    const Vector lower = gaussian(size, 1, generator).cwiseMin(0);
    const Vector upper = gaussian(size, 1, generator).cwiseMax(0);
    Vector x(size);
    REQUIRE(flexplore::detail::BoxQp(size).solve(h, g, lower, upper, x));
    CHECK((x - enumerate_faces(h, g, lower, upper)).norm() < 1e-7);
  }
}

TEST_CASE("a bounded plan agrees with trying every set of active bounds") {
  int active = 0;
  for (int seed = 0; seed < 8; ++seed) {
    const Regulator problem{Generator(seed)};
    const Vector lower = Vector{{-1, 0.25}}.replicate(3, 1);
    const Vector upper = Vector{{0.5, 2}}.replicate(3, 1);
    Controller controller(formula(problem.slopes), problem.cost(),
                          {.dt = Regulator::kDt,
                           .horizon = 3,
                           .input_min = {lower[0], lower[1]},
                           .input_max = {upper[0], upper[1]},
                           .tolerance = 1e-12,
                           .restarts = 0});
    const Plan& plan = controller.plan(problem.start);

    const Vector offset = problem.residuals(Vector::Zero(6));
    Matrix effect(offset.size(), 6);
    for (int i = 0; i < 6; ++i) effect.col(i) = problem.residuals(Vector::Unit(6, i)) - offset;
    const Vector best =
        enumerate_faces(effect.transpose() * effect, effect.transpose() * offset, lower, upper);

    const Vector inputs = plan.inputs.reshaped();
    CHECK(plan.converged);
    CHECK((inputs - best).norm() < 1e-4);
    CHECK(plan.cost == doctest::Approx(problem.residuals(best).squaredNorm()).epsilon(1e-9));
    CHECK((inputs.array() >= lower.array() && inputs.array() <= upper.array()).all());
    active += static_cast<int>((inputs.array() == lower.array()).count());
  }
  CHECK(active > 8);
}

TEST_CASE("the receding horizon swings up a pendulum that is heavier than its model") {
  Controller controller(pendulum(), upright(),
                        {.dt = 0.05, .horizon = 60, .input_min = {-4}, .input_max = {4}});
  Vector x{{std::numbers::pi, 0}};
  for (int t = 0; t < 200; ++t) {
    const double u = controller.step(x)[0];
    REQUIRE(std::abs(u) <= 4);
    x += 0.05 * Vector{{x[1], 10.5 * std::sin(x[0]) - 0.1 * x[1] + u}};
  }
  CHECK(std::cos(x[0]) > 0.9999);
  CHECK(std::abs(x[1]) < 0.01);

  const Vector elsewhere{{2, 1}};
  controller.reset();
  const double after_reset = controller.step(elsewhere)[0];
  CHECK(after_reset == controller.plan(elsewhere).inputs(0, 0));
}

TEST_CASE("a plan keeps its reserve after the first step") {
  const Cost cost{.terms = 1, .residuals = [](VectorIn x, VectorIn, VectorOut r) { r = x; }};
  Controller controller(
      formula(Matrix{{0, 1}}), cost,
      {.dt = 1, .horizon = 3, .input_min = {-2}, .input_max = {1}, .reserve = 0.25});
  CHECK(controller.plan(Vector{{100}}).inputs.isApprox(Matrix{{-2, -1.5, -1.5}}));
  CHECK(controller.step(Vector{{-100}})[0] == doctest::Approx(1));
  CHECK(controller.step(Vector{{-99}})[0] == doctest::Approx(1));
  CHECK(controller.last_plan().inputs(0, 2) == doctest::Approx(0.75));
}

TEST_CASE("a plan says when it has not converged") {
  const Vector x{{2, 0}};
  ControlOptions options{.dt = 0.05, .iterations = 2, .restarts = 0};
  const Plan hurried = Controller(pendulum(), upright(), options).plan(x);
  options.iterations = 200;
  const Plan finished = Controller(pendulum(), upright(), options).plan(x);
  CHECK_FALSE(hurried.converged);
  CHECK(hurried.iterations == 2);
  CHECK(finished.converged);
  CHECK(finished.cost < hurried.cost);
}

TEST_CASE("an input that costs nothing and does nothing is no obstacle") {
  const Cost cost{.terms = 1, .residuals = [](VectorIn x, VectorIn, VectorOut r) { r = x; }};
  Controller controller(formula(Matrix{{0, 1, 0}}), cost, {.dt = 0.5, .horizon = 4});
  const Plan& plan = controller.plan(Vector{{3}});
  CHECK(plan.converged);
  CHECK(plan.cost == doctest::Approx(9));
  CHECK(plan.inputs(0, 0) == doctest::Approx(-6).epsilon(1e-3));
}

TEST_CASE("a model that overflows still gives an allowed input, and recovers") {
  const Model model =
      formula(Matrix{{1, 1}}, [](const auto&, const auto& linear) { return linear.pow(3); });
  const Cost cost{.terms = 2, .residuals = [](VectorIn x, VectorIn u, VectorOut r) { r << x, u; }};
  Controller controller(model, cost, {.dt = 0.1, .input_min = {-1}, .input_max = {-0.1}});
  for (int t = 0; t < 3; ++t) {
    CHECK(controller.step(Vector{{50}})[0] == -0.1);
    CHECK_FALSE(controller.last_plan().converged);
    CHECK(controller.last_plan().cost == kInfinity);
  }
  controller.step(Vector{{0.1}});
  CHECK(controller.last_plan().converged);
}

TEST_CASE("the controller refuses bad options and states") {
  const Model model = pendulum();
  CHECK_REFUSED("dt is 0", Controller(model, upright(), {}));
  CHECK_REFUSED("horizon is 0", Controller(model, upright(), {.dt = 1, .horizon = 0}));
  CHECK_REFUSED("horizon is", Controller(model, upright(), {.dt = 1, .horizon = 2'000'000'000}));
  CHECK_REFUSED("residuals", Controller(model, {.terms = 1}, {.dt = 1}));
  CHECK_REFUSED("input_min has 2", Controller(model, upright(), {.dt = 1, .input_min = {0, 0}}));
  CHECK_REFUSED("no input lies between",
                Controller(model, upright(), {.dt = 1, .input_min = {1}, .input_max = {0}}));

  Controller controller(model, upright(), {.dt = 0.05});
  controller.step(Vector{{1, 0}});
  const Matrix before = controller.last_plan().inputs;
  CHECK_REFUSED("x has 1 value", controller.step(Vector{{1}}));
  CHECK_REFUSED("x[1] is inf", controller.step(Vector{{1, kInfinity}}));
  CHECK(controller.last_plan().inputs == before);
}
