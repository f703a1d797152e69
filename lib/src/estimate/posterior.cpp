#include "estimate/posterior.hpp"

#include <fmt/format.h>

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>

#include "estimate/model_checks.hpp"
#include "model/roles.hpp"
#include "model/state.hpp"
#include "robot/identifiability.hpp"
#include "support/spelling.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

/// The adaptive integrator's tolerance. No parameter is known to a smaller share of itself.
constexpr double kIntegratorError = 1e-6;
constexpr double kConfounding = 0.5;  ///< a correlation

/// Names the physical parameters that are not identified, together if they can stand in for each
/// other.
void warn_of_confounding(const Model& model, const std::vector<ParameterEstimate>& estimates,
                         const Matrix& covariance, std::vector<std::string>& warnings) {
  std::vector<Index> left;
  const auto& robot = state_of(model).robot;
  for (Index i = 0; i < std::ssize(estimates); ++i) {
    // No input would tell these apart, and a note lists what is known of them.
    if (robot && is_in_combinations(*robot, i)) continue;
    if (std::isinf(estimates[i].standard_error) &&
        model.role(static_cast<int>(i)) == Role::physical)
      left.push_back(i);
  }
  const std::string remedy =
      "excite the plant more richly (with more frequencies and sizes, or with a dither under "
      "feedback), add a sensor, or fix what is known with " +
      option("bounds");
  const auto are_tied = [&](Index i, Index j) {
    return std::abs(covariance(i, j)) >
           kConfounding * std::sqrt(covariance(i, i) * covariance(j, j));
  };
  std::vector<std::string> alone;
  while (!left.empty()) {
    std::vector<Index> group{left.front()};
    left.erase(left.begin());
    for (std::size_t next = 0; next < group.size(); ++next) {
      const Index i = group[next];
      std::erase_if(left, [&](Index j) {
        const bool tied = are_tied(i, j);
        if (tied) group.push_back(j);
        return tied;
      });
    }
    std::ranges::sort(group);
    std::vector<std::string> names(group.size());
    std::ranges::transform(group, names.begin(), [&](Index i) { return estimates[i].name; });
    if (names.size() == 1) {
      alone.push_back(names[0]);
    } else {
      warnings.push_back(
          fmt::format("the data cannot tell {} apart, so they are not identified; {}",
                      in_words(names), remedy));
    }
  }
  if (alone.empty()) return;
  const char* const cause = has_weights(model)
                                ? "the network may stand in for, or the data say too little about,"
                                : "the data say too little about";
  warnings.push_back(fmt::format("{} {}, which {} not identified; {}", cause, in_words(alone),
                                 alone.size() == 1 ? "is" : "are", remedy));
}

}  // namespace

Matrix inverse_of(const Matrix& matrix) {
  const Vector scales = matrix.diagonal().cwiseMax(1e-300).cwiseSqrt().cwiseInverse();
  Matrix scaled = scales.asDiagonal() * matrix * scales.asDiagonal();
  scaled.diagonal().array() += 1e-14;
  return scales.asDiagonal() * scaled.ldlt().solve(Matrix(scales.asDiagonal()));
}

Matrix information_in(GramInverse& gram, const std::vector<int>& held, const Vector& doubt) {
  const Vector& prior = gram.prior();
  Matrix covariance = Matrix::Identity(prior.size(), prior.size());
  gram.solve(covariance);
  if (doubt.size() > 0) covariance += doubt * doubt.transpose();
  for (const int i : held) covariance(i, i) = 1 / prior[i];
  Matrix information = inverse_of(covariance);
  information.diagonal() -= prior;
  for (const int i : held) {
    information.row(i).setZero();
    information.col(i).setZero();
  }
  return information;
}

Laplace::Laplace(const Model& model, const Matrix& information, const Prior& prior)
    : precision(model.parameter_count()) {
  prior.write_precision(model.parameters(), precision);
  const Vector weak = kWeakPrior * precision;
  for (int i = 0; i < precision.size() && !is_network(model); ++i) {
    if (model.role(i) == Role::weight) precision[i] = weak[i];
  }
  judged = inverse_of(information + Matrix(precision.asDiagonal()));
  covariance = inverse_of(information + Matrix(weak.asDiagonal()));
}

double Laplace::error_along(VectorIn slopes) const {
  Vector moves = Vector::Zero(slopes.size());
  double variance = 0;
  for (Index i = 0; i < slopes.size(); ++i) {
    if (slopes[i] == 0) continue;
    moves += slopes[i] * judged.col(i);
    variance += slopes[i] * covariance.col(i).dot(slopes);
  }
  const bool identified = moves.cwiseAbs2().dot(precision) < kMostFromPrior * moves.dot(slopes) &&
                          variance < slopes.cwiseAbs2().cwiseQuotient(precision).sum();
  return identified ? std::sqrt(variance) : HUGE_VAL;
}

Posterior posterior(const Model& model, const Matrix& information, const Prior& prior) {
  const int n = model.parameter_count();
  const Laplace laplace(model, information, prior);
  const Matrix& covariance = laplace.covariance;
  Posterior result{.correlations =
                       std::vector<double>(static_cast<std::size_t>(n) * n, std::nan(""))};
  for (int i = 0; i < n; ++i) {
    const bool held = std::ranges::count(prior.held, i) > 0;
    const double error = std::hypot(laplace.error_along(Vector::Unit(n, i)),
                                    kIntegratorError * model.parameters()[i]);
    const bool identified = !held && std::isfinite(error);
    result.estimates.push_back({model.parameter_name(i), model.parameters()[i],
                                identified ? error
                                : held     ? 0
                                           : HUGE_VAL,
                                identified});
    for (int j = 0; j <= i && identified; ++j) {
      if (!result.estimates[j].identified) continue;
      result.correlations[i * n + j] = result.correlations[j * n + i] =
          covariance(i, j) / std::sqrt(covariance(i, i) * covariance(j, j));
    }
  }
  warn_of_confounding(model, result.estimates, laplace.judged, result.warnings);
  return result;
}

}  // namespace flexplore::detail
