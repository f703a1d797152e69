// Eigen's decompositions are slow to compile, so all that the linear views need are here.

#include "linear/matrix_functions.hpp"

#include <Eigen/Eigenvalues>
#include <Eigen/QR>
#include <algorithm>
#include <unsupported/Eigen/MatrixFunctions>

namespace flexplore::detail {
namespace {

using ComplexMatrix = Eigen::MatrixXcd;

/// A mode that is gone within a step counts as one that leaves this much.
constexpr double kLeastStep = 1e-9;
/// A direction that matters less than this share of the most important one does not count.
constexpr double kLeastPivot = 1e-10;

/// Scales the states by powers of two, so that their units do not cost digits (Parlett and
/// Reinsch).
Vector balance(Matrix& square) {
  Vector scales = Vector::Ones(square.rows());
  for (int sweep = 0; sweep < 8; ++sweep) {
    for (Eigen::Index i = 0; i < square.rows(); ++i) {
      const double own = std::abs(square(i, i));
      const double ratio = (square.row(i).lpNorm<1>() - own) / (square.col(i).lpNorm<1>() - own);
      if (!(ratio > 1e-100 && ratio < 1e100)) continue;
      const double factor = std::exp2(std::round(std::log2(ratio) / 2));
      square.col(i) *= factor;
      square.row(i) /= factor;
      scales[i] *= factor;
    }
  }
  return scales;
}

}  // namespace

Roots eigenvalues_of(const Matrix& square) {
  if (square.rows() == 0) return {};
  Matrix balanced = square;
  balance(balanced);
  const Eigen::VectorXcd values =
      Eigen::EigenSolver<Eigen::MatrixXd>(balanced, false).eigenvalues();
  Roots roots(values.begin(), values.end());
  std::ranges::sort(
      roots, {}, [](std::complex<double> root) { return std::pair(std::abs(root), -root.imag()); });
  return roots;
}

Matrix exponential_of(const Matrix& square) { return Eigen::MatrixXd(square).exp(); }

/// The logarithm of [step 1; 0 1] has that quotient as its upper right block.
Matrix rates_for_changes(const Matrix& step) {
  const Eigen::Index d = step.rows();
  Matrix balanced = step;
  const Vector scales = balance(balanced);
  const double least = std::abs(eigenvalues_of(balanced)[0]) < kLeastStep ? kLeastStep : 0;
  balanced += least * (Matrix::Identity(d, d) - balanced);
  ComplexMatrix block = ComplexMatrix::Identity(2 * d, 2 * d);
  block.topLeftCorner(d, d) = balanced.cast<std::complex<double>>();
  block.topRightCorner(d, d).setIdentity();
  const ComplexMatrix logarithm = block.log();
  return (1 - least) * scales.asDiagonal() * logarithm.topRightCorner(d, d).real() *
         scales.cwiseInverse().asDiagonal();
}

Vector least_solution(const Matrix& matrix, const Vector& values) {
  Eigen::CompleteOrthogonalDecomposition<Eigen::MatrixXd> factors(matrix.rows(), matrix.cols());
  return factors.setThreshold(kLeastPivot).compute(matrix).solve(values);
}

ColumnSpace::ColumnSpace(const Matrix& matrix, double tolerance)
    : basis(Matrix::Identity(matrix.rows(), matrix.rows())) {
  if (matrix.size() == 0) return;
  const Eigen::ColPivHouseholderQR<Eigen::MatrixXd> factors(matrix);
  basis = Eigen::MatrixXd(factors.householderQ());
  rank = (factors.matrixR().diagonal().array().abs() > tolerance).count();
}

}  // namespace flexplore::detail
