#include "estimate/information/factor.hpp"

#include <algorithm>
#include <cmath>

#include "estimate/information/kernels.hpp"
#include "support/require.hpp"

namespace flexplore::detail {

constexpr double kLeastShift = 1e-13;

void Triangle::clear() { std::ranges::fill(data_, 0); }

void Triangle::serialize(Archive& archive) {
  for (int j = 0; j < size_; ++j) archive.numbers(Eigen::Map<Vector>(column(j), j + 1));
}

void Triangle::add_outer(const double* vectors, int count) {
  kernel::add_outer(data_.data(), size_, vectors, count);
}

Factor::Factor(int size, double precision) : upper_(size), diagonal_(stride()), roots_(stride()) {
  for (int j = 0; j < size; ++j) restart(j, precision);
}

void Factor::restart(int j, double precision) {
  *std::fill_n(upper_.column(j), j, 0) = 1;
  diagonal_[j] = 1 / precision;
  roots_[j] = std::sqrt(diagonal_[j]);
}

void Factor::refresh_roots() { kernel::square_roots(diagonal_.data(), roots_.data(), size()); }

double Factor::add(const double* vectors, int count, double* scratch) {
  double* growth = scratch + static_cast<std::ptrdiff_t>(count) * stride();
  kernel::update(upper_.column(0), diagonal_.data(), size(), vectors, count, scratch, growth);
  refresh_roots();
  double gain = 0;
  for (int k = 0; k < count; ++k) gain += std::log(growth[k]);
  return gain;
}

void Factor::scale(double factor) {
  for (double& entry : diagonal_) entry /= factor;
  refresh_roots();
}

void Factor::whiten(const double* vectors, int count, double* whitened,
                    std::ptrdiff_t out_stride) const {
  kernel::project(upper_.column(0), size(), roots_.data(), vectors, stride(), count, whitened,
                  out_stride);
}

void Factor::colour(const double* whitened, double* vector, double* scratch) const {
  std::fill_n(scratch + stride() - 8, 8, 0);
  for (int j = 0; j < size(); ++j) scratch[j] = roots_[j] * whitened[j];
  kernel::combine(upper_.column(0), size(), scratch, vector);
}

void Factor::solve(double* vector, double* scratch) const {
  std::fill_n(scratch, stride(), 0);
  kernel::project(upper_.column(0), size(), diagonal_.data(), vector, 0, 1, scratch, 0);
  kernel::combine(upper_.column(0), size(), scratch, vector);
}

double Factor::squared_length(double* vector) const {
  double sum = 0;
  for (int j = size() - 1; j >= 0; --j) {
    for (int i = 0; i < j; ++i) vector[i] -= vector[j] * upper_.column(j)[i];
    sum += vector[j] * vector[j] / diagonal_[j];
  }
  return sum;
}

void Factor::invert_column(const Triangle& gram, double shift, int j, double* scratch) {
  // Column j of U is e_j minus the solution of the leading j x j system for column j of M.
  const double* wanted = gram.column(j);
  double* solution = scratch;
  double* weights = scratch + stride();
  std::fill(std::copy_n(wanted, j, solution), solution + padded(j + 1), 0);
  std::fill_n(weights, padded(j + 1), 0);
  kernel::project(upper_.column(0), j, diagonal_.data(), solution, 0, 1, weights, 0);
  double explained = 0;
  for (int i = 0; i < j; ++i) explained += weights[i] * weights[i] / diagonal_[i];
  kernel::combine(upper_.column(0), j, weights, solution);
  // A shift that drowns in the rounding of M would let the errors grow from column to column.
  shift = std::max(shift, kLeastShift * size() * wanted[j]);
  // What is left of the diagonal is never negative, except by rounding. If rounding has taken over
  // all the same, this parameter counts as unrelated to the earlier ones, which stops the growth.
  if (!(wanted[j] - explained > -shift / 2)) {
    std::fill_n(solution, j, 0);
    explained = 0;
  }
  std::transform(solution, solution + j, upper_.column(j), std::negate());
  diagonal_[j] = 1 / (wanted[j] - explained + shift);
  roots_[j] = std::sqrt(diagonal_[j]);
}

void Factor::serialize(Archive& archive) {
  for (int j = 1; j < size(); ++j) archive.numbers(Eigen::Map<Vector>(upper_.column(j), j));
  Eigen::Map<Vector> diagonal(diagonal_.data(), size());
  archive.numbers(diagonal);
  require(diagonal.minCoeff() > 0, "the Gram inverse is not positive definite");
  refresh_roots();
}

}  // namespace flexplore::detail
