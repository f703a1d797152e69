#pragma once

#include "flexplore/generator.hpp"
#include "flexplore/types.hpp"

namespace flexplore::competitors {

/// Bayesian linear regression on random Fourier features. Samples are columns, and all outputs
/// share the features and the noise.
class FourierRegression {
 public:
  struct Prediction {
    Vector mean;
    double variance = 0;  ///< of the mean, as a share of its prior
    Matrix slopes;        ///< in the point: a row for each mean, then one for the variance
  };

  FourierRegression(int inputs, int outputs, int features, Generator& generator);

  /// Moves the bandwidths and the prior to a higher marginal likelihood, and finds the posterior.
  void fit(const Matrix& points, const Matrix& targets);
  [[nodiscard]] Prediction predict(const Vector& point) const;

  /// The mean is weights() sin(frequencies() (point, 1)).
  [[nodiscard]] Matrix frequencies() const;
  [[nodiscard]] const Matrix& weights() const { return weights_; }

 private:
  /// Finds the posterior, and returns minus the log marginal likelihood, up to a constant.
  double condition(const Matrix& points, const Matrix& targets);

  Matrix draws_;  ///< the frequencies at a bandwidth of one, and the phases as the last column
  Vector logs_;   ///< of each input's bandwidth, then of the noise's variance over the prior's
  Matrix weights_, covariance_;
};

}  // namespace flexplore::competitors
