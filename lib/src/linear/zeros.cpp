// Emami-Naeini and Van Dooren, "Computation of zeros of linear multivariable systems", Automatica
// 1982: smaller and smaller systems with the same zeros, until D can be inverted.

#include "linear/zeros.hpp"

#include <cmath>

namespace flexplore::detail {
namespace {

using Eigen::Index;

/// Of the balanced matrix's size. A zero this much further out than the poles counts as infinite.
constexpr double kZeroTolerance = 1e-10;

/// Units of states, inputs and outputs move no zero, but would move the decisions on rank.
void balance_system(Matrix& whole, Index d) {
  const auto is_usable = [](double ratio) { return ratio > 1e-100 && ratio < 1e100; };
  for (int sweep = 0; sweep < 8; ++sweep) {
    const double norm = whole.topLeftCorner(d, d).norm(), size = norm > 0 ? norm / std::sqrt(d) : 1;
    for (Index j = d; j < whole.cols(); ++j) {
      if (const double ratio = whole.col(j).norm() / size; is_usable(ratio)) whole.col(j) /= ratio;
    }
    for (Index i = d; i < whole.rows(); ++i) {
      if (const double ratio = whole.row(i).norm() / size; is_usable(ratio)) whole.row(i) /= ratio;
    }
    for (Index k = 0; k < d; ++k) {
      const double ratio = std::sqrt(whole.row(k).norm() / whole.col(k).norm());
      if (!is_usable(ratio)) continue;
      whole.col(k) *= ratio;
      whole.row(k) /= ratio;
    }
  }
}

/// An output that no input reaches at once must stay zero, and with it the states that it reads.
/// Their rates then take its place as outputs. It ends when D has full row rank.
void reduce(Matrix& whole, Index& d, double tolerance) {
  const Index m = whole.cols() - d;
  while (true) {
    const Index p = whole.rows() - d;
    const ColumnSpace direct(whole.bottomRightCorner(p, m), tolerance);
    whole.bottomRows(p) = direct.basis.transpose() * whole.bottomRows(p);
    const ColumnSpace read(whole.bottomLeftCorner(p - direct.rank, d).transpose(), tolerance);
    whole = Matrix(whole.topRows(d + direct.rank));
    if (read.rank == 0) return;
    const Matrix turn = read.basis.rowwise().reverse();
    whole.topRows(d) = turn.transpose() * whole.topRows(d);
    d -= read.rank;
    Matrix smaller(whole.rows(), d + m);
    smaller << whole.leftCols(turn.rows()) * turn.leftCols(d), whole.rightCols(m);
    whole = smaller;
  }
}

}  // namespace

Roots invariant_zeros(Matrix whole, Index states) {
  if (whole.cols() == states || whole.rows() == states) return {};
  balance_system(whole, states);
  const double tolerance = kZeroTolerance * whole.norm();
  Index d = states;
  reduce(whole, d, tolerance);
  whole.transposeInPlace();
  reduce(whole, d, tolerance);
  const Index m = whole.cols() - d, p = whole.rows() - d;
  Matrix held = whole.topLeftCorner(d, d);
  for (Index k = 0; k < d && m > 0 && p > 0; ++k)
    held.col(k) -= whole.topRightCorner(d, m) *
                   least_solution(whole.bottomRightCorner(p, m), whole.col(k).tail(p));
  return eigenvalues_of(held);
}

}  // namespace flexplore::detail
