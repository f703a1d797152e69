#include "plan/limits/ball_solver.hpp"

#include <Eigen/Jacobi>
#include <cmath>

namespace flexplore::detail {

using Eigen::Index;

BallSolver::BallSolver(int size)
    : rotated_(size, size), basis_(size, size), gap_(size), pull_(size), solution_(size) {}

// Jacobi's method. Unlike Eigen's eigensolver it does not allocate, and m = 2 takes one rotation.
void BallSolver::diagonalize() {
  basis_.setIdentity();
  for (int sweep = 0, rotations = 1; sweep < 50 && rotations > 0; ++sweep) {
    rotations = 0;
    for (Index j = 1; j < rotated_.cols(); ++j) {
      for (Index i = 0; i < j; ++i) {
        if (std::abs(rotated_(i, j)) <= 1e-15) continue;
        Eigen::JacobiRotation<double> rotation;
        rotation.makeJacobi(rotated_, i, j);
        rotated_.applyOnTheLeft(i, j, rotation.adjoint());
        rotated_.applyOnTheRight(i, j, rotation);
        basis_.applyOnTheRight(i, j, rotation);
        rotated_(i, j) = rotated_(j, i) = 0;
        ++rotations;
      }
    }
  }
}

void BallSolver::maximize(MatrixIn q, VectorIn b, double radius, VectorOut u) {
  // Scale to the unit ball, with the larger of Q and b of order one.
  const double scale =
      std::max({q.cwiseAbs().maxCoeff(), b.cwiseAbs().maxCoeff() / radius, 1e-300});
  rotated_ = q / scale;
  diagonalize();
  Index top = 0;
  gap_ = rotated_.diagonal().maxCoeff(&top) - rotated_.diagonal().array();
  pull_ = basis_.transpose().lazyProduct(b) / -radius / scale;
  const double sign = pull_[top] < 0 ? -1 : 1;
  pull_ = (pull_.array().abs() < 1e-15).select(0, pull_);

  // With t = mu - the top eigenvalue, u = pull / (t + gap). 1 / |u| is concave in t, so Newton's
  // method climbs to |u| = 1 from this lower bound without overshooting.
  double t = std::max((pull_.cwiseAbs() - gap_).maxCoeff(), 0.0);
  for (int iteration = 0; iteration < 200; ++iteration) {
    double slope = 0;
    for (Index i = 0; i < pull_.size(); ++i) {
      solution_[i] = pull_[i] == 0 ? 0 : pull_[i] / (t + gap_[i]);
      if (pull_[i] != 0) slope += solution_[i] * solution_[i] / (t + gap_[i]);
    }
    const double square = solution_.squaredNorm();
    if (square <= 1 + 1e-14) {
      // If b has no part along the top eigenvector, that direction takes up what is left.
      if (t == 0) solution_[top] = sign * std::sqrt(std::max(1 - square, 0.0));
      break;
    }
    t += (std::sqrt(square) - 1) * square / slope;
  }
  u = basis_.lazyProduct(solution_);
  u *= radius / u.norm();
}

}  // namespace flexplore::detail
