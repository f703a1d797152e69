#pragma once

#include <memory>
#include <utility>

#include "flexplore/types.hpp"

namespace flexplore::detail {

/// A symmetric matrix's eigenvalues in rising order, and its eigenvectors as columns.
std::pair<Vector, Matrix> eigen_pairs(const Matrix& symmetric);

/// The same for matrices of one size. Only construction allocates.
class EigenPairs {
 public:
  explicit EigenPairs(Eigen::Index size);
  ~EigenPairs();

  void compute(const Matrix& symmetric);

  Vector values;
  Matrix vectors;

 private:
  struct Work;
  std::unique_ptr<Work> work_;
};

}  // namespace flexplore::detail
