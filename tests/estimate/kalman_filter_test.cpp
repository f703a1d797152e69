#include "estimate/kalman_filter.hpp"

#include "estimate/dense_plant.hpp"
#include "estimate/posterior.hpp"
#include "support/test.hpp"

namespace kalman_filter_test {

using namespace flexplore;
using namespace flexplore::detail;

/// One pass over the plant's samples.
struct Pass {
  Pass(test::DensePlant& plant, const std::vector<int>& held)
      : information(dense_information(plant.model, 1)),
        score({plant.dynamics, plant.sensors, held}, plant.samples.size()),
        filter({plant.dynamics, plant.sensors, held}, information, &score) {
    information.restart(Vector::Ones(plant.model.parameter_count()));
    filter.belief.at = plant.hypothesis;
    filter.activate();
    score.clear(plant.hypothesis.filtered_states());
    for (int t = 0; t < plant.samples.size(); ++t) {
      filter.take(plant.samples[t], {nullptr, 0, nullptr, true, nullptr});
    }
    while (!score.is_empty()) score.sweep_row();
  }

  GramInverse information;
  NoiseScore score;
  KalmanFilter filter;
};

TEST_CASE("the filter's last state and smoothed first state are those of a dense smoother") {
  for (const std::uint64_t seed : {0, 1, 2}) {
    test::DensePlant plant(seed);
    const Pass pass(plant, plant.held);
    const auto [last, last_covariance] = plant.smoothed(test::DensePlant::kRows - 1);
    CHECK(pass.filter.belief.state().isApprox(last, 1e-8));
    CHECK(pass.filter.belief.covariance.topLeftCorner(2, 2).isApprox(last_covariance, 1e-7));
    const auto [first, first_covariance] = plant.smoothed(0);
    CHECK(pass.filter.tally.start.x.isApprox(first, 1e-8));
    CHECK(pass.filter.tally.start.covariance.isApprox(first_covariance, 1e-7));
  }
}

TEST_CASE("the filter's information and step are those of generalised least squares") {
  test::DensePlant plant(3);
  Pass pass(plant, plant.held);
  const Matrix weighted = plant.readings_covariance(plant.hypothesis.noise).solve(plant.by_input);
  const Matrix information = plant.by_input.transpose() * weighted;
  CHECK(information_in(pass.information, plant.held)(plant.learned, plant.learned)
            .isApprox(information, 1e-7));
  const Vector step =
      (information + Matrix::Identity(2, 2)).llt().solve(weighted.transpose() * plant.errors);
  CHECK(pass.filter.belief.step(plant.learned).isApprox(step, 1e-7));
}

TEST_CASE("the score of each variance is the slope of the dense likelihood") {
  test::DensePlant plant(4);
  const std::vector<int> all{0, 1, 2, 3, 4, 5};
  const Pass pass(plant, all);
  const Vector& noise = plant.hypothesis.noise;
  for (Eigen::Index i = 0; i < noise.size(); ++i) {
    const Vector change = 1e-4 * noise[i] * Vector::Unit(noise.size(), i);
    const double slope =
        (plant.log_likelihood(noise + change) - plant.log_likelihood(noise - change)) /
        (2 * change[i]);
    CHECK(pass.score.score(i) == doctest::Approx(slope).epsilon(1e-4));
  }
}

}  // namespace kalman_filter_test
