#include "estimate/posterior.hpp"

#include <Eigen/LU>

#include "estimate/dense_plant.hpp"
#include "support/sensed.hpp"
#include "support/test.hpp"

namespace posterior_test {

using namespace flexplore;
using namespace flexplore::detail;

TEST_CASE("the posterior has the errors and the correlation of the dense covariance") {
  const test::DensePlant plant(6);
  const Matrix by_gains = plant.by_input.transpose() *
                          plant.readings_covariance(plant.hypothesis.noise).solve(plant.by_input);
  Matrix information = Matrix::Zero(6, 6);
  information(plant.learned, plant.learned) = 100 * by_gains;
  Prior prior(plant.model, {plant.model, {}}, 1, {});
  prior.held = plant.held;

  const Posterior found = posterior(plant.model, information, prior);
  const Matrix covariance = (100 * by_gains).inverse();
  const Vector errors = covariance.diagonal().cwiseSqrt();
  for (int k = 0; k < 2; ++k) {
    CHECK(found.estimates[plant.learned[k]].identified);
    CHECK(found.estimates[plant.learned[k]].standard_error ==
          doctest::Approx(errors[k]).epsilon(1e-3).scale(0));
  }
  CHECK(found.correlations[2 * 6 + 5] ==
        doctest::Approx(covariance(0, 1) / errors.prod()).epsilon(1e-3));
  for (const int i : plant.held) CHECK(found.estimates[i].standard_error == 0);
  CHECK(found.warnings.empty());
}

TEST_CASE("parameters that act only as a sum are named together, and spare the others") {
  const Model model = test::formula(test::Formula::twins, {-1, -2, 3});
  const Matrix features{{40, 40, 0}, {30, 30, 50}};
  const Posterior found =
      posterior(model, features.transpose() * features, {model, {model, {}}, 1, {}});
  CHECK(!found.estimates[0].identified);
  CHECK(!found.estimates[1].identified);
  CHECK(test::mentions(found.warnings, "cannot tell theta[0] and theta[1] apart"));
  // The sum is the first equation over 40, and the second then gives the third parameter.
  CHECK(found.estimates[2].standard_error ==
        doctest::Approx(std::hypot(1, 30.0 / 40) / 50).epsilon(1e-3).scale(0));
}

}  // namespace posterior_test
