#pragma once

#include <complex>
#include <vector>

#include "flexplore/types.hpp"

namespace flexplore::detail {

using Roots = std::vector<std::complex<double>>;

/// The smallest first.
Roots eigenvalues_of(const Matrix& square);

Matrix exponential_of(const Matrix& square);

/// The real part of log(step) / (step - 1). It turns the changes of a held input's step into the
/// rates whose samples they are. A negative eigenvalue has no such rate, and keeps only its decay
/// and its steady gain.
Matrix rates_for_changes(const Matrix& step);

/// The x of least norm that brings matrix x nearest to the values.
Vector least_solution(const Matrix& matrix, const Vector& values);

/// Orthonormal columns, the first `rank` of which span the matrix's to within the tolerance.
struct ColumnSpace {
  ColumnSpace(const Matrix& matrix, double tolerance);

  Matrix basis;
  Eigen::Index rank = 0;
};

}  // namespace flexplore::detail
