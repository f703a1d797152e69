#pragma once

// A linear plant with one sensor, whose readings are worked out as one Gaussian vector.

#include <Eigen/Cholesky>

#include "estimate/experiment.hpp"
#include "flexplore/generator.hpp"
#include "support/plants.hpp"

namespace test {

/// x' = A x + B u by Euler steps, with a disturbance and a drifting load on each of two states.
/// The sensor reads the first state, and misses every seventh reading. Only B is learned.
struct DensePlant {
  using Matrix = flexplore::Matrix;
  using Vector = flexplore::Vector;
  static constexpr int kRows = 60;
  static constexpr double kDt = 0.1;

  /// The states are mean + by_input B + by_push (first state, first loads, then each step's
  /// pushes).
  struct State {
    Vector mean;
    Matrix by_input, by_push;
  };

  explicit DensePlant(std::uint64_t seed) {
    flexplore::Generator generator(seed);
    hypothesis.noise << 0.01, 4e-4, 9e-3, 1e-5, 2e-4;
    const Matrix step = Matrix::Identity(2, 2) + kDt * matrices.leftCols(2);
    State state{guess, Matrix::Zero(2, 2), Matrix::Identity(2, 4 * kRows)};
    Matrix load = Matrix::Zero(2, 4 * kRows);
    load.middleCols(2, 2).setIdentity();
    Vector pushes = push_variances(hypothesis.noise).cwiseSqrt();
    for (double& push : pushes) push *= generator.normal();
    for (int t = 0; t < kRows; ++t) {
      const double u = generator.normal();
      if (t > 0) {
        state = {step * state.mean, step * state.by_input + kDt * u * Matrix::Identity(2, 2),
                 step * state.by_push + load};
        state.by_push.middleCols(4 * t, 2).setIdentity();
        load.middleCols(4 * t + 2, 2).setIdentity();
      }
      states.push_back(state);
      const Vector x = state.mean + state.by_input * gains() + state.by_push * pushes;
      const double reading = t % 7 == 3 ? std::nan("") : x[0] + 0.1 * generator.normal();
      samples.push(Eigen::Vector3d(guess[0], guess[1], u), Vector::Constant(1, reading),
                   t > 0 ? kDt : 0);
      if (t % 7 != 3) read.push_back(t);
    }
    by_input.resize(std::ssize(read), 2);
    by_push.resize(std::ssize(read), 4 * kRows);
    errors.resize(std::ssize(read));
    for (int i = 0; const int t : read) {
      by_input.row(i) = states[t].by_input.row(0);
      by_push.row(i) = states[t].by_push.row(0);
      errors[i] = samples[t].reading[0] - states[t].mean[0] - by_input.row(i).dot(gains());
      ++i;
    }
  }

  [[nodiscard]] Vector gains() const { return matrices.col(2); }

  /// A guessed state is taken to be within two spreads.
  [[nodiscard]] static Vector push_variances(const Vector& noise) {
    Vector variances = noise.tail(4).replicate(kRows, 1);
    variances.head(4) << 4, 4, flexplore::detail::kLoadAge * noise.tail(2);
    return variances;
  }

  [[nodiscard]] Eigen::LLT<Matrix> readings_covariance(const Vector& noise) const {
    Matrix covariance = by_push * push_variances(noise).asDiagonal() * by_push.transpose();
    covariance.diagonal().array() += noise[0];
    return Eigen::LLT<Matrix>(covariance);
  }

  [[nodiscard]] double log_likelihood(const Vector& noise) const {
    const auto factor = readings_covariance(noise);
    return -errors.dot(factor.solve(errors)) / 2 -
           factor.matrixLLT().diagonal().array().log().sum();
  }

  /// The mean and the covariance of a state, given all readings.
  [[nodiscard]] std::pair<Vector, Matrix> smoothed(int t) const {
    const Matrix spread = states[t].by_push * push_variances(hypothesis.noise).asDiagonal();
    const Matrix cross = spread * by_push.transpose();
    const auto factor = readings_covariance(hypothesis.noise);
    return {states[t].mean + states[t].by_input * gains() + cross * factor.solve(errors),
            spread * states[t].by_push.transpose() - cross * factor.solve(cross.transpose())};
  }

  Matrix matrices{{-0.2, 1, 0.5}, {-4, -0.6, 3}};
  flexplore::Model model = matrix_model(matrices);
  std::vector<int> held{0, 1, 3, 4}, learned{2, 5};
  flexplore::detail::Dynamics dynamics{model, flexplore::Integrator::euler, kDt};
  flexplore::detail::Sensors sensors{model, {0}, {}};
  flexplore::detail::Samples samples{kRows, 3, 1};
  flexplore::detail::Hypothesis hypothesis{model.parameters(), 1, 2, 0};
  Vector guess{{0.3, -0.2}};

  std::vector<State> states;
  std::vector<int> read;
  Matrix by_input, by_push;  ///< a row for each reading
  Vector errors;             ///< the readings, less their mean
};

}  // namespace test
