// The single-precision arithmetic of large networks, against dense matrices in double.

#include "estimate/information/gram_inverse.hpp"
#include "estimate/layers/layer_kernels.hpp"
#include "estimate/layers/layer_sweep.hpp"
#include "model/state.hpp"
#include "support/plants.hpp"
#include "support/test.hpp"

namespace kronecker_test {

using flexplore::Generator;
using flexplore::detail::DenseLayer;
using flexplore::detail::Floats;
using flexplore::detail::GramInverse;
using flexplore::detail::Layering;
using test::Matrix;
using test::product;
using test::relative_error;
using test::Vector;

Floats floats_of(const Matrix& values) {
  Floats floats(static_cast<int>(values.rows()), static_cast<int>(values.cols()));
  floats.map() = values.cast<float>();
  return floats;
}

Matrix doubles_of(const Floats& floats) { return floats.map().cast<double>(); }

/// With units that are far from one.
Layering layering_of(const test::Model& model, Generator& generator) {
  Layering layering = find_layering(model, flexplore::detail::sparsity_of(model), 1);
  for (DenseLayer& dense : layering.layers) {
    for (const int i : dense.features) {
      dense.centres[i] = generator.uniform(-2, 2);
      dense.gains[i] = generator.uniform(0.2, 3);
    }
    for (double& size : dense.sizes) size = dense.last ? generator.uniform(0.01, 50) : 1;
  }
  return layering;
}

TEST_CASE("products and transposes of floats are right for every remainder of a tile") {
  Generator generator(0);
  Floats result(80, 140), turned(140, 140);
  for (int trial = 0; trial < 40; ++trial) {
    const int rows = 1 + generator.below(30), terms = 1 + generator.below(20);
    const int columns = trial == 0 ? 128 : 1 + generator.below(80);
    const Matrix left = test::random_matrix(generator, rows, terms);
    const Matrix right = test::random_matrix(generator, terms, columns);
    const Floats across = floats_of(left.transpose());
    turned.assign(floats_of(right.transpose()).transposed());
    multiply(floats_of(left).view(), turned, result);
    accumulate(across.transposed(), turned, 2, result);
    CHECK(relative_error(doubles_of(result), 3 * product(left, right)) < 1e-5);
  }
}

TEST_CASE("rows become orthonormal even if they nearly depend on each other") {
  Generator generator(1);
  Matrix rows = 1e-5 * test::random_matrix(generator, 21, 21);
  rows.rowwise() += test::random_matrix(generator, 1, 21).row(0);
  Floats floats = floats_of(rows);
  orthonormalise(floats);
  const Matrix found = doubles_of(floats);
  CHECK(relative_error(product(found, found.transpose()), Matrix::Identity(21, 21)) < 1e-5);
  CHECK(relative_error(found.row(0), rows.row(0).normalized()) < 1e-5);
}

TEST_CASE("a Kronecker factor is the inverse of its Gram matrix, built whole and then updated") {
  Generator generator(2);
  const Matrix first = test::random_matrix(generator, 19, 30);
  Matrix gram = 2 * product(first, first.transpose());
  Floats work(19, 19);
  flexplore::detail::KroneckerFactor factor(19);
  factor.rebuild(floats_of(gram / 2), 2, work);
  gram.diagonal().array() += 1;
  const double before = test::log_determinant(gram);
  double growth = 0;
  for (int t = 0; t < 50; ++t) {
    const Matrix vector = test::random_matrix(generator, 19, 1);
    growth += factor.add(floats_of(vector).view());
    gram += product(vector, vector.transpose());
  }
  const Matrix root = doubles_of(factor.root());
  CHECK(relative_error(product(root.transpose(), root), test::dense_inverse(gram)) < 1e-3);
  CHECK(growth == doctest::Approx(test::log_determinant(gram) - before).epsilon(1e-3));
}

TEST_CASE("the tanh between two layers is right over its whole range") {
  Generator generator(0);
  const Layering layering = layering_of(test::network(1, 1, {1}), generator);
  Matrix outputs = Vector::LinSpaced(800, -12, 12).transpose();
  outputs(0, 0) = -1e30;
  Floats inputs(2, 800);
  flexplore::detail::kernel::pass_forward(layering.layers[1], floats_of(outputs), inputs);
  CHECK(relative_error(doubles_of(inputs).row(0), outputs.array().tanh()) < 2e-6);
}

TEST_CASE("the sweep of the layers has the engine's rates and gradient, in any units") {
  Generator generator(3);
  const test::Model model =
      test::network(3, 2, {9, 17}, 0, flexplore::Engine::compiled, {1, 2, 3, 4, 5}, {5, 0.1, 1});
  Layering layering = layering_of(model, generator);
  REQUIRE(layering.layers.size() == 3);
  REQUIRE(layering.layers[1].follows_tanh);
  layering.layers[2].follows_tanh = false;  // so that the tape has a part too
  CHECK(layering.others.empty());
  const Matrix points = test::random_matrix(generator, 13, 5);
  const Matrix targets = test::random_matrix(generator, 13, 3);
  Matrix rates(13, 3);
  Vector gradient(model.parameter_count());
  model.predict(points, rates);
  model.loss_gradient(points, targets, gradient);

  flexplore::detail::LayerSweep sweep(layering, 13);
  sweep.load(model.parameters());
  sweep.forward(points);
  for (int k = 0; k < 3; ++k) CHECK(relative_error(sweep.rates(k), rates.col(k)) < 1e-5);
  sweep.backward(2.0 / 39 * (rates - targets));
  Vector theta = Vector::Zero(gradient.size());
  for (int l = 0; l < 3; ++l) {
    Floats slopes = layering.layers[l].matrix();
    layering.layers[l].pull_back(gradient.data(), 1, slopes);
    const Matrix outer =
        product(doubles_of(sweep.adjoints(l)), doubles_of(sweep.inputs(l)).transpose());
    CHECK(relative_error(outer, doubles_of(slopes)) < 1e-4);
    layering.layers[l].add_raw(sweep.weights(l), theta.data());
  }
  CHECK(relative_error(theta, model.parameters()) < 1e-5);
}

TEST_CASE("M with layers solves and whitens as the dense Kronecker products do") {
  Generator generator(4);
  const test::Model model = test::network(2, 1, {4});
  const Layering layering = layering_of(model, generator);
  const int n = model.parameter_count();
  GramInverse gram(flexplore::detail::sparsity_of(model), 2, n, {{}, 1, 1, 1, true, &layering});
  CHECK_FALSE(gram.is_exact());
  CHECK(gram.dimension() == n);

  Matrix inverse = Matrix::Zero(n, n);
  for (int l = 0; l < 2; ++l) {
    const DenseLayer& dense = layering.layers[l];
    const auto filled = [&](flexplore::detail::KroneckerFactor& factor) {
      const Matrix vectors = test::random_matrix(generator, factor.root().rows(), 6);
      for (const auto vector : vectors.colwise()) factor.add(floats_of(vector).view());
      return test::dense_inverse(Matrix::Identity(vectors.rows(), vectors.rows()) +
                                 product(vectors, vectors.transpose()));
    };
    const Matrix a = filled(gram.layer(l).inputs), s = filled(gram.layer(l).adjoints);
    gram.layer(l).count = 6;
    // A column for each standardised weight, with the raw ones that it stands for.
    const Eigen::Index width = a.rows();
    Matrix units = Matrix::Zero(n, s.rows() * width), standard(units.cols(), units.cols());
    for (int o = 0; o < dense.outputs(); ++o) {
      units(dense.biases[o], o * width + dense.inputs()) = dense.sizes[o];
      for (int i = 0; i < dense.inputs(); ++i) {
        units(dense.weight(o, i), o * width + i) = dense.sizes[o] * dense.gains[i];
        units(dense.biases[o], o * width + i) = -dense.sizes[o] * dense.gains[i] * dense.centres[i];
      }
      for (int p = 0; p < dense.outputs(); ++p)
        standard.block(o * width, p * width, width, width) = 6 * s(o, p) * a;
    }
    inverse += product(product(units, standard), units.transpose());
  }

  Matrix features(n, 2), whitened(n, 2);
  model.features(test::random_matrix(generator, 1, 3), features);
  const Matrix expected = product(inverse, features);
  gram.whiten(features, whitened);
  CHECK(relative_error(product(whitened.transpose(), whitened),
                       product(features.transpose(), expected)) < 1e-4);
  Matrix solved = features;
  gram.solve(solved);
  CHECK(relative_error(solved, expected) < 1e-4);

  const double gain = gram.gain(features);
  CHECK(gram.add(features) == doctest::Approx(gain));
  CHECK(gram.gain(features) < 0.8 * gain);
}

}  // namespace kronecker_test
