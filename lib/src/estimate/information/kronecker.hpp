#pragma once

#include "estimate/layers/dense_layer.hpp"

namespace flexplore::detail {

/// The inverse of a Gram matrix G, kept as R'R in single precision.
///
/// The update is Sherman-Morrison in Potter's square-root form, so the inverse stays positive
/// semidefinite, and R has half the condition number's digits.
class KroneckerFactor {
 public:
  /// G is its prior: one for each standardised variable.
  explicit KroneckerFactor(int size);

  [[nodiscard]] const Floats& root() const { return root_; }

  /// v' G^-1 v for the first column of a matrix.
  double leverage(const Floats::View& vector);
  /// G += v v'. Returns the increase of log det G.
  double add(const Floats::View& vector);
  /// G = the prior + scale times this sum of squares. `work` has room for a copy of it.
  void rebuild(const Floats& squares, double scale, Floats& work);

  void serialize(Archive& archive) { root_.serialize(archive); }

 private:
  Floats root_;
  Floats vector_, whitened_, solved_;  ///< single rows
};

/// A dense layer's part of M.
///
/// The gradient of an output in the layer's W is an outer product d a', of the layer's adjoints and
/// its inputs. With the two taken as independent (Martens and Grosse, 2015), the sum of its squares
/// over N transitions is the Kronecker product of A = the sum of a a' and S = the sum of d d', over
/// N. Only the constructor allocates.
class KroneckerBlock {
 public:
  /// The layer must outlive it.
  explicit KroneckerBlock(const DenseLayer& dense);

  // These take a column of V, with the weight of its output.

  /// Writes w, with an entry for each of the layer's parameters, such that w'w = v' M^-1 v.
  void whiten(const double* column, double weight, double* whitened);
  /// Replaces the layer's entries with the weight's square times those of M^-1 v.
  void solve(double* column, double weight);
  /// The a of the outer product that is nearest to the column, if that is not zero.
  [[nodiscard]] const Floats* inputs_in(const double* column, double weight);

  void serialize(Archive& archive);

  KroneckerFactor inputs, adjoints;
  double count = 0;  ///< N

 private:
  /// Leaves the whitened matrix, transposed and without N, in `second_`.
  void multiply_by_roots(const double* column, double weight);

  const DenseLayer* dense_;
  Floats first_, second_;
};

}  // namespace flexplore::detail
