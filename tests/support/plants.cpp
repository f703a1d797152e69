#include "support/plants.hpp"

#include <Eigen/LU>

namespace test {

Matrix random_matrix(flexplore::Generator& generator, Eigen::Index rows, Eigen::Index columns) {
  return Matrix::NullaryExpr(rows, columns, [&] { return generator.normal(); });
}

Matrix dense_inverse(const Matrix& matrix) { return matrix.fullPivLu().inverse(); }

double log_determinant(const Matrix& matrix) {
  return matrix.fullPivLu().matrixLU().diagonal().array().abs().log().sum();
}

Matrix product(const Matrix& a, const Matrix& b) { return a.lazyProduct(b); }

double relative_error(const Matrix& found, const Matrix& expected) {
  return (found - expected).cwiseAbs().maxCoeff<Eigen::PropagateNaN>() /
         std::max(expected.cwiseAbs().maxCoeff(), 1e-300);
}

Matrix jacobian(const Model& model, const Vector& x, const Vector& u) {
  Vector z(x.size() + u.size());
  z << x, u;
  Matrix result(model.states(), model.parameter_count());
  model.parameter_jacobian(z, result);
  return result;
}

Vector pendulum(const Vector& x, const Vector& u) {
  return Vector{{x[1], -15 * std::sin(x[0]) - x[1] + 3 * u[0]}};
}

Run& Run::explore(flexplore::Explorer& explorer, int steps) {
  for (int t = 0; t < steps; ++t) {
    states.push_back(x);
    inputs.push_back(explorer.step(x));
    x += dt * rate(x, inputs.back()) + noise * random_matrix(generator, x.size(), 1);
  }
  return *this;
}

std::vector<flexplore::PolicyChoice> all_policies() {
  namespace policy = flexplore::policy;
  return {policy::Flex{},          policy::Flex{.random_row = true},
          policy::Lookahead{8, 6}, policy::Random{},
          policy::MaxRandom{},     policy::HeldRandom{},
          policy::Periodic{},      policy::Uniform{},
          policy::Episodic{7, 3},  policy::Prbs{},
          policy::Multisine{},     policy::Chirp{}};
}

std::vector<flexplore::LearnerChoice> all_learners() {
  namespace learner = flexplore::learner;
  return {learner::Adam{.batch = 16}, learner::LeastSquares{},
          learner::GaussNewton{.capacity = 24}};
}

}  // namespace test
