#pragma once

#include <vector>

#include "estimate/information/gram_inverse.hpp"

namespace flexplore::detail {

/// J'J and J'r for each block of the Gram matrix, and their solution in small pieces of work.
struct NormalEquations {
  /// With room for this many rows of J between two flushes. It prepares M for the centring.
  NormalEquations(GramInverse& information, const Centring& centring, int most_rows);

  /// Begins new sums, in parameters that are centred so.
  void clear(const Centring& centring);
  /// Adds a row of J, which is a feature column times `weight`, and its residual.
  void add_row(const GramInverse::Block& block, const double* column, double weight,
               double residual);
  /// Takes in the rows added since the last flush, which were all of this block.
  void flush(const GramInverse::Block& block);

  [[nodiscard]] double diagonal(const GramInverse::Block& block, int j) const {
    return products[block.factor].column(j)[j];
  }
  /// As Factor::invert_column.
  void invert_column(int block, double shift, int j);
  /// With every column inverted: adds to theta the step for the gradient J'r - `pull`.
  void add_step(VectorIn pull, VectorOut theta);

  std::vector<GramInverse::Block> blocks;
  std::vector<Triangle> products;  ///< J'J
  std::vector<Factor> factors;
  Vector descent;  ///< J'r, block after block

 private:
  Aligned rows_;
  int waiting_ = 0;
};

}  // namespace flexplore::detail
