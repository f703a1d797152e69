#include "estimate/information/gram_inverse.hpp"

#include "model/state.hpp"
#include "support/plants.hpp"
#include "support/test.hpp"

namespace information_test {

using flexplore::Generator;
using flexplore::detail::Aligned;
using flexplore::detail::Factor;
using flexplore::detail::GramInverse;
using test::Matrix;
using test::Vector;

GramInverse gram_for(const test::Model& model, double forgetting = 1, int exact_limit = 2048) {
  return {flexplore::detail::sparsity_of(model),
          model.states(),
          model.parameter_count(),
          {0.1, 0, forgetting, exact_limit, true}};
}

Matrix features_at(const test::Model& model, const Matrix& points) {
  Matrix features(model.parameter_count(), points.rows() * model.feature_width());
  model.features(points, features);
  return features;
}

Matrix inverse_of(const Factor& factor) {
  Matrix inverse(factor.size(), factor.size());
  for (int j = 0; j < factor.size(); ++j) {
    Aligned column(2 * factor.stride());
    column[j] = 1;
    factor.solve(column.data(), column.data() + factor.stride());
    inverse.col(j) = Eigen::Map<Vector>(column.data(), factor.size());
  }
  return inverse;
}

TEST_CASE("updates, and inversion by columns, give the dense inverse at every size") {
  Generator generator(0);
  for (const int n : {1, 2, 3, 4, 7, 8, 9, 17, 33, 41, 70}) {
    CAPTURE(n);
    Factor updated(n, 0.01);
    Factor inverted(n, 1);
    flexplore::detail::Triangle gram(n);
    Matrix dense = 0.01 * Matrix::Identity(n, n);
    Aligned rows(3 * updated.stride());
    Aligned scratch(rows.size() + 3);
    double gain = 0;
    for (int t = 0; t < 15; ++t) {
      const Matrix v = test::random_matrix(generator, n, 3);
      Eigen::Map<Matrix>(rows.data(), updated.stride(), 3).topRows(n) = v;
      gain += updated.add(rows.data(), 3, scratch.data());
      gram.add_outer(rows.data(), 3);
      dense += test::product(v, v.transpose());
    }
    for (int j = 0; j < n; ++j) inverted.invert_column(gram, 0.01, j, scratch.data());
    CHECK(test::relative_error(inverse_of(updated), test::dense_inverse(dense)) < 1e-10);
    CHECK(test::relative_error(inverse_of(inverted), test::dense_inverse(dense)) < 1e-8);
    CHECK(gain == doctest::Approx(test::log_determinant(dense) - n * std::log(0.01)));
  }
}

TEST_CASE("a Gram matrix that dwarfs its regularization is inverted without overflow") {
  // Smooth features of nearly one point, as a plant at rest gives them, with almost no noise.
  for (const int n : {48, 300}) {
    for (const double size : {1e6, 1e7, 1e8, 1e12}) {
      CAPTURE(n);
      CAPTURE(size);
      Generator generator(n);
      const Matrix units = test::random_matrix(generator, n, 2);
      Factor factor(n, 1);
      flexplore::detail::Triangle gram(n);
      Aligned row(factor.stride());
      Aligned scratch(2 * row.size());
      for (int t = 0; t < 100; ++t) {
        const double x = generator.uniform(-0.3, 0.3);
        for (int i = 0; i < n; ++i) row[i] = size * std::tanh(units(i, 0) * x + units(i, 1));
        gram.add_outer(row.data(), 1);
      }
      for (int j = 0; j < n; ++j) factor.invert_column(gram, 0.3, j, scratch.data());
      // M is at least the regularization, and a row that M holds has a leverage of at most one.
      CHECK(inverse_of(factor).diagonal().maxCoeff<Eigen::PropagateNaN>() <= 1.001 / 0.3);
      Vector whitened(n);
      factor.whiten(row.data(), 1, whitened.data(), 0);
      CHECK(whitened.squaredNorm() <= 1);
    }
  }
}

TEST_CASE("a Gram matrix that is indefinite by more than its shift still gives a bounded inverse") {
  constexpr int kSize = 40;
  flexplore::detail::Triangle gram(kSize);
  for (int j = 0; j < kSize; ++j) {
    std::fill_n(gram.column(j), j, 1 + 1e-9);
    gram.column(j)[j] = 1;
  }
  Factor factor(kSize, 1);
  Aligned scratch(2 * static_cast<std::size_t>(factor.stride()));
  for (int j = 0; j < kSize; ++j) factor.invert_column(gram, 1e-10, j, scratch.data());
  const Vector variances = inverse_of(factor).diagonal();
  CHECK(variances.minCoeff<Eigen::PropagateNaN>() > 0);
  CHECK(variances.maxCoeff<Eigen::PropagateNaN>() <= 2e10);
}

TEST_CASE("nearly parallel rows leave the inverse positive definite and accurate") {
  Factor factor(2, 1e-24);
  Aligned scratch(32);
  for (const double second : {1.0, 1 + 1e-9}) {
    const Aligned row{1, second, 0, 0, 0, 0, 0, 0};
    factor.add(row.data(), 1, scratch.data());
  }
  // Two rows and two parameters: each row has a leverage of one.
  const Aligned row{1, 1, 0, 0, 0, 0, 0, 0};
  Vector whitened(2);
  factor.whiten(row.data(), 1, whitened.data(), 2);
  CHECK(whitened.squaredNorm() == doctest::Approx(1).epsilon(1e-4));
}

TEST_CASE("blocks and shared factors give what the dense Gram matrix gives") {
  const test::Model matrix = test::matrix_model(Matrix::Zero(3, 5));
  CHECK(gram_for(matrix).factors().size() == 1);
  for (const test::Model& model :
       {test::network(2, 1, {4}), matrix, test::formula(test::Formula::dampers, {1, 2, 3, 4})}) {
    Generator generator(1);
    const int n = model.parameter_count();
    const int columns = model.states() + model.inputs();
    const auto dense_rows = [&](const Matrix& point) {
      const Vector z = point.transpose();
      return test::jacobian(model, z.head(model.states()), z.tail(model.inputs()));
    };
    GramInverse gram = gram_for(model);
    Matrix dense = 0.1 * Matrix::Identity(n, n);
    for (int t = 0; t < 8; ++t) {
      const Matrix point = test::random_matrix(generator, 1, columns);
      const Matrix v = dense_rows(point);
      const Matrix features = features_at(model, point);
      Matrix whitened(gram.dimension(), features.cols());
      gram.whiten(features, whitened);
      const Matrix spread =
          test::product(test::product(v, test::dense_inverse(dense)), v.transpose());
      CHECK(whitened.squaredNorm() == doctest::Approx(spread.trace()));

      const double before = test::log_determinant(dense);
      dense += test::product(v.transpose(), v);
      const double gain = (test::log_determinant(dense) - before) / 2;
      CHECK(gram.gain(features) == doctest::Approx(gain));
      CHECK(gram.add(features) == doctest::Approx(gain));
    }
  }
}

TEST_CASE("forgetting fades old rows, and never lets an unexcited direction blow up") {
  const test::Model model = test::matrix_model(Matrix::Zero(1, 12));
  const Matrix excited = Matrix::Identity(12, 1) + Matrix::Constant(12, 1, 0.1);
  for (const double keep : {0.5, 0.9, 0.99}) {
    GramInverse gram = gram_for(model, keep);
    gram.add(1e3 * Matrix::Identity(12, 12));
    for (int t = 0; t < 80'000; ++t) {
      gram.forget();
      gram.add(excited);
    }
    const Vector variances = inverse_of(gram.factors()[0]).diagonal();
    CHECK(variances.maxCoeff() < 4 / 0.1);
    CHECK(variances.tail(11).minCoeff() > 0.8 / 0.1);
  }
}

TEST_CASE("above the limit, M is the block diagonal of the exact matrix") {
  const test::Model model = test::network(2, 1, {11});
  const int n = model.parameter_count();
  GramInverse gram = gram_for(model, 1, 40);
  CHECK_FALSE(gram.is_exact());
  Generator generator(2);
  const Matrix seen = features_at(model, test::random_matrix(generator, 30, 3));
  gram.add(seen);
  Matrix dense = 0.1 * Matrix::Identity(n, n) + test::product(seen, seen.transpose());
  for (int j = 0; j < n; ++j) {
    for (int i = 0; i < n; ++i) dense(i, j) *= i / 32 == j / 32 ? 1 : 0;
  }
  Matrix features = features_at(model, test::random_matrix(generator, 1, 3));
  const Matrix expected = test::product(test::dense_inverse(dense), features);
  gram.solve(features);
  CHECK(test::relative_error(features, expected) < 1e-9);
}

}  // namespace information_test
