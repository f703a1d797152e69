#include "estimate/regression_errors.hpp"

#include <cmath>

#include "estimate/posterior.hpp"

namespace flexplore::detail {

using Eigen::Index;

Vector leverages(Dynamics& dynamics, GramInverse& information, MatrixIn point) {
  const Model& model = dynamics.model();
  Matrix features(model.parameter_count(), dynamics.feature_width());
  Matrix whitened(information.dimension(), features.cols());
  dynamics.features(point, features);
  information.whiten(features, whitened);
  Vector result = Vector::Zero(model.states());
  for (const GramInverse::Block& block : information.blocks()) {
    const Index size = std::ssize(block.parameters);
    for (Index c = 0; c < std::ssize(block.outputs); ++c) {
      result[block.outputs[c]] += whitened.col(c).segment(block.offset, size).squaredNorm();
    }
  }
  return result;
}

Vector residual_variances(Dynamics& dynamics, GramInverse& information, const Transitions& recent) {
  Matrix errors(recent.size(), dynamics.model().states());
  dynamics.predict(recent.points(), errors);
  errors -= recent.rates();
  Vector freedom = Vector::Zero(errors.cols());
  Vector squares = freedom;
  for (int i = 0; i < recent.size(); ++i) {
    const auto point = recent.points().middleRows(i, 1);
    if (!dynamics.delay_line().covers(point.row(0))) continue;
    freedom.array() += (1 - leverages(dynamics, information, point).array()).max(0.0);
    squares += errors.row(i).cwiseAbs2().transpose();
  }
  return (freedom.array() >= 1).select(squares.cwiseQuotient(freedom), HUGE_VAL);
}

std::vector<ParameterEstimate> regression_estimates(Dynamics& dynamics, GramInverse& information,
                                                    const Transitions& recent, VectorIn noise) {
  const Model& model = dynamics.model();
  // A parameter inherits each output's noise in proportion to that output's influence on it.
  const int n = model.parameter_count();
  Matrix features(n, dynamics.feature_width());
  Vector inherited = Vector::Zero(n);
  Vector influence = Vector::Zero(n);
  for (int t = 0; t < recent.size(); ++t) {
    dynamics.features(recent.points().middleRows(t, 1), features);
    information.solve(features);
    for (const GramInverse::Block& block : information.blocks()) {
      for (Index c = 0; c < std::ssize(block.outputs); ++c) {
        const int k = block.outputs[c];
        const double weight = information.weights()[k];
        for (const int i : block.parameters) {
          const double share = std::max(std::pow(features(i, c) / weight, 2), 1e-200);
          influence[i] += share;
          inherited[i] += share * weight * weight * noise[k];
        }
      }
    }
  }

  std::vector<ParameterEstimate> result;
  result.reserve(n);
  for (int i = 0; i < n; ++i) {
    result.push_back({model.parameter_name(i), model.parameters()[i], HUGE_VAL, false});
  }
  Vector unit = Vector::Zero(n);
  for (const GramInverse::Block& block : information.blocks()) {
    const Factor& factor = information.factors()[block.factor];
    Aligned column(2 * static_cast<std::size_t>(factor.stride()));
    for (int j = 0; j < factor.size(); ++j) {
      // A raw bias is a mix of the centred parameters that M is kept in.
      const int i = block.parameters[j];
      unit[i] = 1;
      GramInverse::gather(block, unit.data(), 1, column.data());
      unit[i] = 0;
      const Eigen::Map<const Vector> solved(column.data(), factor.size());
      const Vector mix = solved;
      factor.solve(column.data(), column.data() + factor.stride());
      const double spread = mix.dot(solved);
      // The part of the variance that the prior accounts for: the diagonal of M^-1 prior M^-1.
      double from_prior = 0;
      for (int l = 0; l < factor.size(); ++l) {
        from_prior += column[l] * column[l] * information.prior()[block.parameters[l]];
      }
      result[i].identified = from_prior < kMostFromPrior * spread;
      const double variance = spread * inherited[i] / influence[i];
      if (result[i].identified && variance >= 0) result[i].standard_error = std::sqrt(variance);
    }
  }
  return result;
}

}  // namespace flexplore::detail
