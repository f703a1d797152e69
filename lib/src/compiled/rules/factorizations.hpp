#pragma once

// Small dense linear algebra, unrolled into scalars. The tape differentiates it like any other
// formula. The forward pass fails at a point whose matrix has no inverse, or no Cholesky factor.

#include "compiled/rules/array.hpp"

namespace flexplore::detail::rules {

/// A matrix, row by row. It is never empty.
using Grid = std::vector<Scalars>;

Grid transposed(const Grid& a);
Grid identity_like(const Grid& a);

/// X with A X = B, by elimination with partial pivoting. Each point chooses its own pivots.
Grid solve(Grid a, Grid b);
/// The same for a triangular A, whose other half is not read. With `unit`, nor is its diagonal.
Grid solve_triangular(const Grid& a, Grid b, bool upper, bool unit = false);
/// The lower L with L L' = A, from the lower half of A.
Grid cholesky(Grid a);
Scalar determinant(Grid a);

}  // namespace flexplore::detail::rules
