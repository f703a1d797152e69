#include <algorithm>
#include <array>
#include <cmath>

#include "support/plants.hpp"
#include "support/test.hpp"

namespace learners_test {

using flexplore::Explorer;
using flexplore::Generator;
using test::Formula;
using test::Matrix;
using test::Vector;
namespace learner = flexplore::learner;
namespace policy = flexplore::policy;

TEST_CASE("least squares and Gauss-Newton reach the batch solution") {
  for (const flexplore::LearnerChoice& choice :
       {flexplore::LearnerChoice(learner::LeastSquares{}), {learner::GaussNewton{}}}) {
    for (const test::Model& model :
         {test::formula(Formula::pendulum, {1, 2, 3}), test::matrix_model(Matrix::Ones(2, 3))}) {
      const Vector start = model.parameters();
      Explorer explorer(model, {.dt = 0.05, .gamma = 1, .learner = choice, .regularization = 0.5});
      test::Run run{test::pendulum, Vector::Zero(2), 0.05, 0.01};
      run.explore(explorer, 60);
      const Vector learned = model.parameters();

      test::Model(model).set_parameters(start);
      Matrix gram = 0.5 * Matrix::Identity(start.size(), start.size());
      Matrix moment = Matrix::Zero(start.size(), 1);
      for (std::size_t t = 0; t + 1 < run.states.size(); ++t) {
        const Matrix v = test::jacobian(model, run.states[t], run.inputs[t]);
        const Vector rate = (run.states[t + 1] - run.states[t]) / 0.05;
        gram += test::product(v.transpose(), v);
        moment += test::product(v.transpose(), rate - model.rate(run.states[t], run.inputs[t]));
      }
      const Matrix batch = start + test::product(test::dense_inverse(gram), moment);
      CHECK(test::relative_error(learned, batch) < (choice.index() == 1 ? 1e-10 : 1e-4));
    }
  }
}

TEST_CASE("least squares refuses a model that is not linear in its parameters") {
  CHECK_REFUSED("linear in its parameters",
                Explorer(test::network(2, 1, {3}),
                         {.dt = 1, .gamma = 1, .learner = learner::LeastSquares{}}));
}

TEST_CASE("with forgetting, the estimate follows a plant that changes") {
  for (const flexplore::LearnerChoice& choice :
       {flexplore::LearnerChoice(learner::LeastSquares{}), {learner::GaussNewton{100}}}) {
    const test::Model model = test::formula(Formula::pendulum, {0, 0, 0});
    Explorer explorer(model, {.dt = 0.05, .gamma = 1, .learner = choice, .forgetting = 0.95});
    test::Run run{test::pendulum, Vector::Zero(2), 0.05};
    run.explore(explorer, 200);
    run.rate = [](const Vector& x, const Vector& u) { return test::pendulum(x, 2 * u); };
    run.explore(explorer, 300);
    CHECK(test::relative_error(model.parameters(), Vector{{15, 1, 6}}) < 1e-3);
  }
}

TEST_CASE("a full store keeps the informative transitions through a long rest") {
  const test::Model model = test::formula(Formula::pendulum, {0, 0, 0});
  Explorer explorer(model, {.dt = 0.05, .gamma = 1, .learner = learner::GaussNewton{30}});
  test::Run{test::pendulum, Vector::Zero(2), 0.05}.explore(explorer, 60);
  const Vector rest = Vector::Zero(2);
  const Vector off = Vector::Zero(1);
  for (int t = 0; t < 2000; ++t) explorer.step(rest, {.applied = off, .reset = t == 0});
  CHECK(test::relative_error(model.parameters(), Vector{{15, 1, 3}}) < 1e-2);
}

TEST_CASE("physical parameters are found whatever the units") {
  for (const double unit : {1e-3, 1e3}) {
    for (const flexplore::LearnerChoice& choice :
         {flexplore::LearnerChoice(learner::LeastSquares{}), {learner::GaussNewton{}}}) {
      CAPTURE(unit);
      // A mass on a spring, with its position in other units than its speed and its force.
      const Matrix truth{{0, unit, 0}, {-4 / unit, -0.5, 2}};
      const test::Model model = test::matrix_model(Matrix::Zero(2, 3));
      Explorer explorer(model,
                        {.dt = 0.05, .gamma = 1, .policy = policy::Lookahead{}, .learner = choice});
      const auto rate = [&](const Vector& x, const Vector& u) -> Vector {
        return test::product(truth, Vector{{x[0], x[1], u[0]}});
      };
      test::Run{rate, Vector::Zero(2), 0.05}.explore(explorer, 150);
      const Vector x{{unit, 1}};
      const Vector u{{1}};
      CHECK((model.rate(x, u).cwiseQuotient(rate(x, u)).array() - 1).abs().maxCoeff() < 1e-3);
    }
  }
}

struct Plant {
  const char* name;
  int states, inputs;
  test::Rate rate;
  double reach;  ///< the size of the states at which the model is scored
};

/// The mean square error over that of a zero model, with states in `unit`.
double learn_plant(const Plant& plant, double unit, const flexplore::Options& options) {
  std::vector<double> scales(plant.states, unit);
  const std::vector<double> output_scale = scales;
  scales.resize(plant.states + plant.inputs, 1);
  const test::Model model = test::network(plant.states, plant.inputs, {10}, options.seed,
                                          flexplore::Engine::compiled, scales, output_scale);
  const auto rate = [&](const Vector& x, const Vector& u) -> Vector {
    return unit * plant.rate(x / unit, u);
  };
  Explorer explorer(model, options);
  test::Run{rate, Vector::Zero(plant.states), 0.05}.explore(explorer, 300);
  Generator generator(3);
  double error = 0;
  double size = 0;
  for (int i = 0; i < 200; ++i) {
    const auto draw = [&] { return generator.uniform(-1, 1); };
    const Vector x = unit * plant.reach * Vector::NullaryExpr(plant.states, draw);
    const Vector u = Vector::NullaryExpr(plant.inputs, draw);
    error += (model.rate(x, u) - rate(x, u)).squaredNorm();
    size += rate(x, u).squaredNorm();
  }
  return error / size;
}

const std::vector<Plant> kPlants{
    {"Duffing oscillator", 2, 1,
     [](const Vector& x, const Vector& u) {
       return Vector{{x[1], u[0] - 0.5 * x[1] - x[0] - std::pow(x[0], 3)}};
     },
     1.2},
    {"Van der Pol oscillator", 2, 1,
     [](const Vector& x, const Vector& u) {
       return Vector{{x[1], u[0] + (1 - x[0] * x[0]) * x[1] - x[0]}};
     },
     2},
    {"two coupled tanks", 2, 2,
     [](const Vector& x, const Vector& u) {
       const double flow = std::tanh(2 * (x[0] - x[1]));
       return Vector{{u[0] - flow - 0.5 * x[0], u[1] + flow - x[1] * std::abs(x[1])}};
     },
     1}};

/// Of 15 seeds, which take turns in small, unit and large units.
double median_error(const Plant& plant, flexplore::Options options) {
  std::vector<double> errors;
  for (; options.seed < 15; ++options.seed) {
    errors.push_back(learn_plant(plant, std::array{1e-3, 1.0, 1e3}[options.seed % 3], options));
  }
  std::ranges::sort(errors);
  return errors[7];
}

TEST_CASE("the defaults keep their bounds on oscillators and tanks") {
  for (const Plant& plant : kPlants) {
    const double flex = median_error(plant, {.dt = 0.05, .gamma = 2});
    const double best = median_error(
        plant,
        {.dt = 0.05, .gamma = 2, .policy = policy::Lookahead{}, .learner = learner::GaussNewton{}});
    MESSAGE(std::string(plant.name), ": random ",
            median_error(plant, {.dt = 0.05, .gamma = 2, .policy = policy::Random{}}), ", FLEX ",
            flex, ", look-ahead ", best);
    CHECK(flex < 0.3);
    CHECK(best < 0.02);
  }
}

TEST_CASE("the defaults serve plants outside the benchmark, in small and large units") {
  for (const Plant& plant : kPlants) {
    const std::string name = plant.name;
    const double paper =
        learn_plant(plant, 1, {.dt = 0.05, .gamma = 2, .policy = policy::Random{}});
    for (const double unit : {1e-3, 1.0, 1e3}) {
      const double flex = learn_plant(plant, unit, {.dt = 0.05, .gamma = 2});
      const double best = learn_plant(plant, unit,
                                      {.dt = 0.05,
                                       .gamma = 2,
                                       .policy = policy::Lookahead{},
                                       .learner = learner::GaussNewton{}});
      const double remembering =
          learn_plant(plant, unit, {.dt = 0.05, .gamma = 2, .learner = learner::GaussNewton{}});
      MESSAGE(name, ", unit ", unit, ": random ", paper, ", FLEX ", flex, ", with Gauss-Newton ",
              remembering, ", look-ahead ", best);
      CHECK(remembering < paper);
      CHECK(best < paper);
      if (unit < 1)
        CHECK(flex ==
              doctest::Approx(learn_plant(plant, 1, {.dt = 0.05, .gamma = 2})).epsilon(0.1));
    }
  }
}

}  // namespace learners_test
