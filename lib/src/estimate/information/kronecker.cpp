#include "estimate/information/kronecker.hpp"

#include <algorithm>
#include <cmath>

#include "support/require.hpp"

namespace flexplore::detail {
namespace {

/// A sum of squares in single precision is positive definite once this share of its trace is added.
constexpr double kRoundingShift = 1e-6;

Floats square_for(const DenseLayer& dense) {
  const int widest = std::max(dense.outputs(), dense.inputs() + 1);
  return {widest, widest};
}

}  // namespace

KroneckerFactor::KroneckerFactor(int size)
    : root_(size, size), vector_(1, size), whitened_(1, size), solved_(1, size) {
  root_.map().setIdentity();
}

double KroneckerFactor::leverage(const Floats::View& vector) {
  vector_.assign({vector.data, 1, vector.rows, 0, vector.row_stride});
  for (int i = 0; i < root_.rows(); ++i) whitened_.row(0)[i] = dot(root_, i, vector_);
  return whitened_.map().squaredNorm();
}

double KroneckerFactor::add(const Floats::View& vector) {
  const double growth = 1 + leverage(vector);
  if (!std::isfinite(growth)) return 0;
  multiply(whitened_.view(), root_, solved_);
  solved_.map() *= static_cast<float>(-1 / (growth + std::sqrt(growth)));
  accumulate(whitened_.transposed(), solved_, 1, root_);
  return std::log(growth);
}

void KroneckerFactor::rebuild(const Floats& squares, double scale, Floats& work) {
  work.reshape(squares.rows(), squares.columns()).copy(squares, static_cast<float>(scale));
  work.map().diagonal().array() += static_cast<float>(1 + kRoundingShift * work.map().trace());
  invert_root(work, root_);
}

KroneckerBlock::KroneckerBlock(const DenseLayer& dense)
    : inputs(dense.inputs() + 1),
      adjoints(dense.outputs()),
      dense_(&dense),
      first_(square_for(dense)),
      second_(first_) {}

void KroneckerBlock::multiply_by_roots(const double* column, double weight) {
  dense_->pull_back(column, weight, first_);
  multiply(adjoints.root().view(), first_, second_);
  multiply(inputs.root().view(), first_.assign(second_.transposed()), second_);
}

void KroneckerBlock::whiten(const double* column, double weight, double* whitened) {
  multiply_by_roots(column, weight);
  const int rows = dense_->inputs() + (dense_->has_bias() ? 1 : 0);
  Eigen::Map<Matrix>(whitened, dense_->outputs(), rows) =
      std::sqrt(std::max(count, 1.0)) * second_.map().topRows(rows).transpose().cast<double>();
}

void KroneckerBlock::solve(double* column, double weight) {
  multiply_by_roots(column, weight);
  multiply(inputs.root().transposed(), second_, first_);
  multiply(adjoints.root().transposed(), second_.assign(first_.transposed()), first_);
  dense_->for_each_parameter([&](int i) { column[i] = 0; });
  dense_->add_raw(first_, column);
  dense_->for_each_parameter([&](int i) { column[i] *= std::max(count, 1.0) * weight; });
}

/// Every row of an outer product is a multiple of a. Without a bias, nothing says which.
const Floats* KroneckerBlock::inputs_in(const double* column, double weight) {
  dense_->pull_back(column, weight, first_);
  int largest = 0;
  const float square = first_.map().rowwise().squaredNorm().maxCoeff(&largest);
  const float unit = dense_->has_bias() ? first_.row(largest)[dense_->inputs()]
                                        : std::sqrt(square / static_cast<float>(dense_->inputs()));
  if (!std::isnormal(unit)) return nullptr;
  second_.assign({first_.row(largest), 1, first_.columns(), 0, 1}).map() /= unit;
  return &second_;
}

void KroneckerBlock::serialize(Archive& archive) {
  inputs.serialize(archive);
  adjoints.serialize(archive);
  archive.number(count);
  require(count >= 0, "the number of transitions in the Gram matrix is negative");
}

}  // namespace flexplore::detail
