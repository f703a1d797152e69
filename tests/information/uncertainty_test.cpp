#include <cmath>

#include "support/plants.hpp"
#include "support/test.hpp"

namespace uncertainty_test {

using flexplore::Explorer;
using test::Formula;
using test::Vector;
namespace learner = flexplore::learner;

TEST_CASE("95% intervals cover the true parameters and rates of a linear model") {
  const Vector truth{{15, 1, 3}};
  const Vector x{{0.5, -1}};
  const Vector u{{0.3}};
  test::Model model = test::formula(Formula::pendulum, {0, 0, 0});
  for (const flexplore::LearnerChoice& choice :
       {flexplore::LearnerChoice(learner::LeastSquares{}), {learner::GaussNewton{}}}) {
    constexpr int kRuns = 200;
    double parameters = 0;
    double rates = 0;
    for (std::uint64_t seed = 0; seed < kRuns; ++seed) {
      model.set_parameters(Vector::Zero(3));
      Explorer explorer(model, {.dt = 0.05, .gamma = 1, .learner = choice, .seed = seed});
      test::Run{test::pendulum, Vector::Zero(2), 0.05, 0.003, flexplore::Generator(seed, 1)}
          .explore(explorer, 80);
      const auto estimates = explorer.estimates();
      for (int i = 0; i < 3; ++i) {
        REQUIRE(estimates[i].identified);
        parameters += std::abs(estimates[i].value - truth[i]) < 1.96 * estimates[i].standard_error;
      }
      const double error = (model.rate(x, u) - test::pendulum(x, u))[1];
      rates += std::abs(error) < 1.96 * explorer.predictive_std(x, u)[1];
    }
    MESSAGE("coverage: parameters ", parameters / (3 * kRuns), ", rates ", rates / kRuns);
    CHECK(std::abs(parameters / (3 * kRuns) - 0.95) < 0.035);
    CHECK(std::abs(rates / kRuns - 0.95) < 0.045);
  }
}

TEST_CASE("parameters that the data cannot identify are named") {
  for (const flexplore::LearnerChoice& choice : test::all_learners()) {
    Explorer explorer(test::formula(Formula::twins, {0, 0, 1}),
                      {.dt = 0.1, .gamma = 1, .learner = choice});
    CHECK(std::isinf(explorer.noise_std()[0]));
    test::Run{[](const Vector& x, const Vector& u) -> Vector { return 2 * u - x; }, Vector::Zero(1),
              0.1, 1e-3}
        .explore(explorer, 300);
    const auto estimates = explorer.estimates();
    CHECK(estimates[1].name == "theta[1]");
    CHECK_FALSE(estimates[0].identified);
    CHECK(std::isinf(estimates[1].standard_error));
    CHECK(estimates[2].identified);
  }
}

TEST_CASE("the gain falls as data come in, and the deviation is larger far from them") {
  Explorer explorer(test::formula(Formula::pendulum, {0, 0, 0}),
                    {.dt = 0.05, .gamma = 1, .learner = learner::GaussNewton{}});
  test::Run run{test::pendulum, Vector::Zero(2), 0.05, 1e-3};
  run.explore(explorer, 3);
  const double early = explorer.last_step().information_gain;
  run.explore(explorer, 300);
  CHECK(explorer.last_step().information_gain < early / 3);
  CHECK(explorer.noise_std()[1] == doctest::Approx(1e-3 / 0.05).epsilon(0.5).scale(0));
  CHECK(explorer.predictive_std(Vector{{1.5, 90}}, run.inputs.back())[1] >
        10 * explorer.predictive_std(run.x, run.inputs.back())[1]);
}

}  // namespace uncertainty_test
