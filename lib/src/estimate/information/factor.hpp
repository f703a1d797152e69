#pragma once

#include <cstddef>

#include "flexplore/extend.hpp"
#include "support/aligned.hpp"

namespace flexplore::detail {

/// The upper half of a square matrix, by columns. Each column is padded to a multiple of 8, so the
/// kernels need no remainder loops. Vectors that go with it are aligned and padded with zeros.
class Triangle {
 public:
  explicit Triangle(int size) : size_(size), data_(offset(padded(size))) {}

  [[nodiscard]] static std::size_t offset(std::size_t column) {
    const std::size_t group = column / 8;
    return 32 * group * (group + 1) + column % 8 * 8 * (group + 1);
  }
  [[nodiscard]] static double bytes(int size) {
    return 8.0 * static_cast<double>(offset(padded(size)));
  }

  [[nodiscard]] int size() const { return size_; }
  [[nodiscard]] double* column(int j) { return data_.data() + offset(j); }
  [[nodiscard]] const double* column(int j) const { return data_.data() + offset(j); }
  void clear();
  void serialize(Archive& archive);

  /// Adds v v' for each of `count` vectors, which lie padded(size) apart.
  void add_outer(const double* vectors, int count);

 private:
  int size_;
  Aligned data_;
};

/// The inverse of a Gram matrix M, kept as U D U' with U unit upper triangular and D diagonal.
///
/// The update is Sherman-Morrison in Bierman's factored form. It only ever multiplies an entry of D
/// by a ratio of positive numbers, so the inverse stays symmetric and positive definite whatever
/// the rounding, and it passes over the memory once.
class Factor {
 public:
  /// M = precision times the identity.
  Factor(int size, double precision);

  [[nodiscard]] int size() const { return upper_.size(); }
  /// The distance between two vectors.
  [[nodiscard]] int stride() const { return padded(size()); }

  /// M += v v' for each vector. Returns the increase of log det M. `scratch` holds
  /// count (stride + 1) doubles.
  double add(const double* vectors, int count, double* scratch);
  /// Makes row and column j of M that of a diagonal matrix. Do so for every j.
  void restart(int j, double precision);
  /// M *= factor.
  void scale(double factor);

  /// w = sqrt(D) U' v for each vector, so that w'w = v' M^-1 v. The results need no alignment,
  /// and have size() entries.
  void whiten(const double* vectors, int count, double* whitened, std::ptrdiff_t out_stride) const;
  /// vector = U sqrt(D) w, the transpose of whiten. `scratch` holds stride doubles.
  void colour(const double* whitened, double* vector, double* scratch) const;
  /// v = M^-1 v. `scratch` holds stride doubles.
  void solve(double* vector, double* scratch) const;
  /// v' M v. It overwrites v.
  double squared_length(double* vector) const;

  /// Sets column j for M = gram + diag(shift), given the columns before it. Doing so for each j
  /// inverts M in pieces that can be spread over time. `scratch` holds 2 stride doubles. The shift
  /// is raised to 1e-13 size() of the diagonal entry, if it is below that.
  void invert_column(const Triangle& gram, double shift, int j, double* scratch);

  void serialize(Archive& archive);

 private:
  void refresh_roots();

  Triangle upper_;
  Aligned diagonal_, roots_;
};

}  // namespace flexplore::detail
