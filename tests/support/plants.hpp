#pragma once

// Models and plants for tests that do not include LibTorch.

#include <functional>
#include <vector>

#include "flexplore/explorer.hpp"
#include "flexplore/extend.hpp"

namespace test {

using flexplore::Matrix;
using flexplore::Model;
using flexplore::Vector;

/// A tanh network from (x, u) to the rates. The scales are those of its inputs and its outputs.
Model network(int states, int inputs, const std::vector<int>& hidden, std::uint64_t seed = 0,
              flexplore::Engine engine = flexplore::Engine::compiled,
              const std::vector<double>& input_scale = {},
              const std::vector<double>& output_scale = {});
/// f = Theta z, starting from `theta` (d x (d + m)).
Model matrix_model(const Matrix& theta);
/// The same for two states and two inputs, with Theta stored by columns.
Model transposed_matrix_model(flexplore::Engine engine = flexplore::Engine::compiled);

enum class Formula : std::uint8_t {
  pendulum,   ///< (w, -a sin q - b w + c u)
  twins,      ///< (a + b) x + c u, where a and b cannot be told apart
  late,       ///< x0' = x1 + a x0, and u reaches x0 through three integrators
  logarithm,  ///< a log x + b u
  dampers,    ///< x_i' = u - a_i x_i, for as many states as parameters
};
Model formula(Formula which, const std::vector<double>& theta);
/// a x + b u, but forward throws "x is too low" below -1. It counts its calls in `calls`.
Model fragile(const std::vector<double>& theta, long* calls = nullptr);

Matrix random_matrix(flexplore::Generator& generator, Eigen::Index rows, Eigen::Index columns);
Matrix dense_inverse(const Matrix& matrix);
double log_determinant(const Matrix& matrix);
Matrix product(const Matrix& a, const Matrix& b);
/// The largest difference, over the largest entry of `expected`.
double relative_error(const Matrix& found, const Matrix& expected);
/// df/dtheta at (x, u).
Matrix jacobian(const Model& model, const Vector& x, const Vector& u);

using Rate = std::function<Vector(const Vector& x, const Vector& u)>;
Vector pendulum(const Vector& x, const Vector& u);  ///< with a, b, c = 15, 1, 3

/// Explores a plant by Euler steps, and keeps what happened.
struct Run {
  Rate rate;
  Vector x;
  double dt;
  double noise = 0;  ///< added to each state at each step
  flexplore::Generator generator{99};
  std::vector<Vector> states{}, inputs{};

  Run& explore(flexplore::Explorer& explorer, int steps);
};

std::vector<flexplore::PolicyChoice> all_policies();
std::vector<flexplore::LearnerChoice> all_learners();

}  // namespace test
