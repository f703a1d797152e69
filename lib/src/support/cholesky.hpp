#pragma once

// Cholesky's factor R'R of small matrices, in place and so without allocation.

#include <algorithm>
#include <cmath>

#include "flexplore/types.hpp"

namespace flexplore::detail {

/// Replaces the upper triangle with R, after a ridge in each row's own size. A row of zeros gets
/// `blank` on the diagonal.
inline void take_root(MatrixOut squares, double ridge, double blank) {
  for (Eigen::Index i = 0; i < squares.rows(); ++i) {
    auto column = squares.col(i);
    for (Eigen::Index l = 0; l < i; ++l)
      column[l] = (column[l] - squares.col(l).head(l).dot(column.head(l))) / squares(l, l);
    const double rest = std::max(column[i] - column.head(i).squaredNorm(), 0.0);
    column[i] = column[i] > 1e-200 ? std::sqrt(rest + ridge * column[i]) : blank;
  }
}

/// Solves R'x = values.
inline void solve_forwards(MatrixIn root, VectorOut values) {
  for (Eigen::Index i = 0; i < values.size(); ++i)
    values[i] = (values[i] - root.col(i).head(i).dot(values.head(i))) / root(i, i);
}

/// Solves R x = values.
inline void solve_backwards(MatrixIn root, VectorOut values) {
  for (Eigen::Index i = values.size() - 1; i >= 0; --i) {
    values[i] /= root(i, i);
    values.head(i) -= values[i] * root.col(i).head(i);
  }
}

}  // namespace flexplore::detail
