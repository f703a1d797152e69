#include "estimate/information/purpose.hpp"

#include <cmath>

#include "estimate/information/thinning.hpp"
#include "support/plants.hpp"
#include "support/sensed.hpp"
#include "support/test.hpp"

namespace purpose_test {

using flexplore::Explorer;
using flexplore::Options;
using flexplore::detail::Dynamics;
using flexplore::detail::GramInverse;
using flexplore::detail::Purpose;
using test::Matrix;
using test::Vector;
namespace learner = flexplore::learner;
namespace policy = flexplore::policy;

/// Minus half the sum of the logarithms of the variances, from a dense M.
double level(const test::Model& model, const Matrix& seen, const Purpose::Aims& aims) {
  const auto jacobian = [&](const Vector& z) {
    return test::jacobian(model, z.head(2), z.tail(2));
  };
  Matrix gram = 0.5 * Matrix::Identity(model.parameter_count(), model.parameter_count());
  for (const Vector z : seen.rowwise()) gram += test::product(jacobian(z).transpose(), jacobian(z));
  const Matrix covariance = test::dense_inverse(gram);
  double sum = 0;
  for (const int i : aims.focus) sum += std::log(covariance(i, i));
  if (aims.target.rows() == 0) return -sum / 2;
  Vector variances = Vector::Zero(2);
  for (const Vector z : aims.target.rowwise()) {
    variances +=
        test::product(test::product(jacobian(z), covariance), jacobian(z).transpose()).diagonal();
  }
  return -(sum + (variances / aims.target.rows()).array().log().sum()) / 2;
}

TEST_CASE("a purpose's level, gain and whitening are those of the dense inverse") {
  flexplore::Generator generator(3);
  for (const test::Model& model :
       {test::network(2, 2, {3}), test::matrix_model(Matrix::Ones(2, 4))}) {
    Dynamics dynamics(model, flexplore::Integrator::euler, 0.1);
    const auto features = [&](const Matrix& points) {
      Matrix all(model.parameter_count(), points.rows() * model.feature_width());
      model.features(points, all);
      return all;
    };
    const Matrix points = test::random_matrix(generator, 20, 4);
    const Matrix target = test::random_matrix(generator, 5, 4);
    GramInverse gram(dynamics.sparsity(), 2, model.parameter_count(), {0.5, 1, 1, 100, true});
    gram.add(features(points.topRows(4)));
    for (const Purpose::Aims& aims : {Purpose::Aims{{1, 6}}, {{}, target}, {{7}, target}}) {
      Purpose purpose(aims, dynamics, gram);
      const double before = level(model, points.topRows(4), aims);
      CHECK(purpose.aim(gram, 5) == doctest::Approx(before).epsilon(1e-8));
      for (const int added : {1, 16}) {
        CHECK(
            purpose.gain(features(points.middleRows(4, added))) ==
            doctest::Approx(level(model, points.topRows(4 + added), aims) - before).epsilon(1e-8));
      }
      const Matrix slight = 1e-4 * features(points.bottomRows(1));
      Matrix whitened(purpose.dimension(), slight.cols());
      purpose.whiten(slight, whitened);
      CHECK(whitened.squaredNorm() / purpose.gain(slight) == doctest::Approx(2).epsilon(1e-4));
    }
  }
}

TEST_CASE("thinning keeps the moments of a periodic log, and its rare excursion") {
  Matrix rows(40'000, 3);
  for (int t = 0; t < rows.rows(); ++t) {
    const double phase = 2 * std::numbers::pi * t / 625;
    rows.row(t) << 300 + std::sin(phase), t >= 900 && t < 940 ? 5 : 1e-3 * std::cos(phase), 7;
  }
  Matrix kept;
  Vector shares;
  flexplore::detail::thin(rows, 48, kept, shares);
  CHECK(kept.rows() == 48);
  CHECK(shares.sum() == doctest::Approx(1));
  CHECK(shares.dot((kept.col(0).array() - 300).square().matrix()) ==
        doctest::Approx(0.5).epsilon(0.02));
  CHECK(1000 * shares.dot(kept.col(1)) / 5 == doctest::Approx(1).epsilon(0.2));
  flexplore::detail::thin(rows.topRows(2).replicate(9, 1), 48, kept, shares);
  CHECK(shares == Vector{{0.5, 0.5}});
}

TEST_CASE("each planning policy spends the input where the purpose is") {
  // Two lags, each with its own input, share the norm. Only the second matters.
  const Matrix truth{{-1, 0, 1, 0}, {0, -1, 0, 1}};
  for (const flexplore::PolicyChoice& choice : {flexplore::PolicyChoice(policy::Flex{}),
                                                {policy::Lookahead{8, 8}},
                                                {policy::Episodic{20, 8}}}) {
    CAPTURE(choice.index());
    const auto deviation = [&](int purpose) {
      const test::Model model = test::matrix_model(0.8 * truth);
      Options options{.dt = 0.2, .gamma = 1, .policy = choice, .learner = learner::LeastSquares{}};
      if (purpose == 1) options.focus = {model.parameter_name(7)};
      if (purpose == 2) options.target = {0, 0, 0, 1};
      Explorer explorer(model, options);
      test::Run run{[&](const Vector& x, const Vector& u) -> Vector { return u - x; },
                    Vector::Zero(2), 0.2, 1e-3};
      run.explore(explorer, 120);
      return explorer.predictive_std(Vector::Zero(2), Vector{{0, 1}})[1] / explorer.noise_std()[1];
    };
    // 120 inputs of size 1 allow no less than 0.091.
    const double plain = deviation(0);
    for (const int purpose : {1, 2}) CHECK(deviation(purpose) < std::min(0.8 * plain, 0.11));
  }
}

TEST_CASE("a purpose that cannot be served is refused") {
  const test::Model model = test::formula(test::Formula::logarithm, {1, 1});
  const std::string first = model.parameter_name(0);
  const auto with = [&](Options options) {
    options.dt = options.gamma = 1;
    return Explorer(model, options);
  };
  CHECK_REFUSED("focus: the model has no trainable parameter \"mass\"", with({.focus = {"mass"}}));
  CHECK_REFUSED("focus has an empty name", with({.focus = {""}}));
  CHECK_REFUSED("prbs would ignore it", with({.policy = policy::Prbs{}, .focus = {first}}));
  CHECK_REFUSED("target does not apply to the paper's rule",
                with({.policy = policy::Flex{0}, .target = {1, 1}}));
  CHECK_REFUSED("only parameters that are fixed",
                with({.bounds = {{first, 1, 1}}, .focus = {first}}));
  CHECK_REFUSED("target has 3 values; each point needs 2", with({.target = {1, 1, 1}}));
  CHECK_REFUSED("target[1] is inf", with({.target = {1, HUGE_VAL}}));
  CHECK_REFUSED("not finite at any of its points", with({.target = {-1, 0}}));
  CHECK(with({.target = {-1, 0, 1, 0}}).step(Vector::Ones(1)).allFinite());
}

}  // namespace purpose_test
