#pragma once

#include <Eigen/Cholesky>

#include "flexplore/types.hpp"

namespace flexplore::detail {

/// Minimises x'Hx / 2 + g'x within lower <= x <= upper, by the primal active-set method.
/// The box must contain zero.
class BoxQp {
 public:
  explicit BoxQp(int size)
      : free_(size), slope_(size), direction_(size), reduced_(size, size), factor_(size) {}

  /// Returns false if H is not positive definite.
  bool solve(const Matrix& h, VectorIn g, const Vector& lower, const Vector& upper, VectorOut x) {
    x.setZero();
    free_.setOnes();
    slope_ = g;
    // Each round holds or releases one bound. The limit only stops cycling by rounding.
    for (Eigen::Index round = 0; round < 10 * (x.size() + 1); ++round) {
      reduced_ = free_.asDiagonal() * h * free_.asDiagonal();
      reduced_.diagonal().array() += 1 - free_.array();
      if (factor_.compute(reduced_).info() != Eigen::Success) return false;
      direction_ = -slope_;
      solve_free(direction_);
      const bool blocked = advance(lower, upper, x);
      slope_ = g + h.lazyProduct(x);
      if (!blocked && !release(lower, upper, x)) return true;
    }
    return false;
  }

  /// Multiplies by the inverse of H on the entries that the solution leaves free, and zeroes the
  /// others. Written out, because Eigen's triangular solver is slow for a few inputs.
  void solve_free(VectorOut b) const {
    const Matrix& l = factor_.matrixLLT();
    const Eigen::Index size = b.size();
    for (Eigen::Index i = 0; i < size; ++i) {
      for (Eigen::Index j = 0; j < i; ++j) b[i] -= l(i, j) * b[j];
      b[i] *= free_[i] / l(i, i);
    }
    for (Eigen::Index i = size - 1; i >= 0; --i) {
      for (Eigen::Index j = i + 1; j < size; ++j) b[i] -= l(j, i) * b[j];
      b[i] /= l(i, i);
    }
  }

 private:
  /// Moves along the direction, and holds the first bound that is in the way, if there is one.
  bool advance(const Vector& lower, const Vector& upper, VectorOut x) {
    const auto bound = [&](Eigen::Index i) { return direction_[i] > 0 ? upper[i] : lower[i]; };
    double length = 1;
    Eigen::Index first = -1;
    for (Eigen::Index i = 0; i < x.size(); ++i) {
      if (direction_[i] == 0) continue;
      const double room = (bound(i) - x[i]) / direction_[i];
      if (room < length) {
        length = room;
        first = i;
      }
    }
    x += length * direction_;
    if (first < 0) return false;
    x[first] = bound(first);
    free_[first] = 0;
    return true;
  }

  /// Frees an entry that its bound does not hold back, if there is one.
  bool release(const Vector& lower, const Vector& upper, VectorIn x) {
    for (Eigen::Index i = 0; i < x.size(); ++i) {
      const bool pulled = (slope_[i] < 0 && x[i] < upper[i]) || (slope_[i] > 0 && x[i] > lower[i]);
      if (free_[i] == 0 && pulled) {
        free_[i] = 1;
        return true;
      }
    }
    return false;
  }

  Vector free_;  ///< 1 for a free entry, 0 for one at a bound
  Vector slope_, direction_;
  Matrix reduced_;
  Eigen::LLT<Matrix> factor_;
};

}  // namespace flexplore::detail
