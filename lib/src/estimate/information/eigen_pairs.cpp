// The solver is slow to compile, so it is compiled once.

#include "estimate/information/eigen_pairs.hpp"

#include <Eigen/Eigenvalues>

namespace flexplore::detail {

std::pair<Vector, Matrix> eigen_pairs(const Matrix& symmetric) {
  const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> solver(symmetric);
  return {solver.eigenvalues(), solver.eigenvectors()};
}

struct EigenPairs::Work {
  explicit Work(Eigen::Index size)
      : reduced(size), solver(size), diagonal(size), beside(size - 1), row(size) {}

  Eigen::Tridiagonalization<Eigen::MatrixXd> reduced;
  Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> solver;
  Eigen::VectorXd diagonal, beside, row;
};

EigenPairs::EigenPairs(Eigen::Index size)
    : values(size), vectors(size, size), work_(std::make_unique<Work>(size)) {}

EigenPairs::~EigenPairs() = default;

/// The solver's own way would allocate where it multiplies Householder's reflections out.
void EigenPairs::compute(const Matrix& symmetric) {
  auto& [reduced, solver, diagonal, beside, row] = *work_;
  const double scale = symmetric.cwiseAbs().maxCoeff() + 1e-300;
  reduced.compute(symmetric / scale);
  const Eigen::MatrixXd& packed = reduced.packedMatrix();
  const Eigen::Index n = values.size();
  diagonal = packed.diagonal();
  for (Eigen::Index i = 0; i + 1 < n; ++i) beside[i] = packed(i + 1, i);
  solver.computeFromTridiagonal(diagonal, beside);
  values = scale * solver.eigenvalues();
  vectors = solver.eigenvectors();
  for (Eigen::Index i = n - 3; i >= 0; --i) {
    auto normal = row.head(n - 1 - i);
    normal << 1, packed.col(i).tail(n - 2 - i);
    // An entry that was zero already has had no reflection.
    if (normal.tail(n - 2 - i).isZero(0)) continue;
    const double factor = 2 / normal.squaredNorm();
    for (auto vector : vectors.colwise())
      vector.tail(n - 1 - i) -= factor * normal.dot(vector.tail(n - 1 - i)) * normal;
  }
}

}  // namespace flexplore::detail
