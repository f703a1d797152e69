#pragma once

// How sure the parameters are.

#include <string>
#include <vector>

#include "estimate/prior.hpp"
#include "flexplore/estimate.hpp"

namespace flexplore::detail {

/// The share of the prior's precision that is left where only the samples should count. It keeps
/// what they do not show in its place.
constexpr double kWeakPrior = 1e-2;
/// A parameter is identified if the prior accounts for less than this share of its variance.
constexpr double kMostFromPrior = 0.2;

/// Of a positive definite matrix whose rows may be in any units.
Matrix inverse_of(const Matrix& matrix);

/// M without its prior, and without the held parameters. `doubt` is empty, or how far theta moves
/// with one standard error of something else that is estimated.
Matrix information_in(GramInverse& gram, const std::vector<int>& held, const Vector& doubt = {});

/// Laplace's approximation about the model's parameters, from the information of the samples.
struct Laplace {
  Laplace(const Model& model, const Matrix& information, const Prior& prior);

  /// The standard error of a function with these slopes, or infinity if it is not identified.
  [[nodiscard]] double error_along(VectorIn slopes) const;

  Vector precision;  ///< of the prior
  /// Whether the samples determine a value is judged against the prior. Its error is theirs alone.
  Matrix judged, covariance;
};

struct Posterior {
  std::vector<ParameterEstimate> estimates{};
  std::vector<double> correlations{};  ///< as in FitResult
  std::vector<std::string> warnings{};
};

/// A held parameter has no error. The errors of the physical ones allow for any values of the
/// weights.
Posterior posterior(const Model& model, const Matrix& information, const Prior& prior);

}  // namespace flexplore::detail
