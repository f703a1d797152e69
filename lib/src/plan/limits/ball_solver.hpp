#pragma once

#include "flexplore/types.hpp"

namespace flexplore::detail {

/// Maximises u'Qu - 2b'u over the ball |u| <= radius, exactly, for Q symmetric and positive
/// semidefinite. The maximiser is (Q - mu I)^-1 b, with mu at least the top eigenvalue.
class BallSolver {
 public:
  explicit BallSolver(int size);

  void maximize(MatrixIn q, VectorIn b, double radius, VectorOut u);

 private:
  void diagonalize();

  Matrix rotated_, basis_;
  Vector gap_, pull_, solution_;
};

}  // namespace flexplore::detail
