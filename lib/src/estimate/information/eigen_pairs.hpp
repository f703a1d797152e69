#pragma once

#include <utility>

#include "flexplore/types.hpp"

namespace flexplore::detail {

/// A symmetric matrix's eigenvalues in rising order, and its eigenvectors as columns.
std::pair<Vector, Matrix> eigen_pairs(const Matrix& symmetric);

}  // namespace flexplore::detail
