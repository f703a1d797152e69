// The solver is slow to compile, so it is compiled once.

#include "estimate/information/eigen_pairs.hpp"

#include <Eigen/Eigenvalues>

namespace flexplore::detail {

std::pair<Vector, Matrix> eigen_pairs(const Matrix& symmetric) {
  const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> solver(symmetric);
  return {solver.eigenvalues(), solver.eigenvectors()};
}

}  // namespace flexplore::detail
