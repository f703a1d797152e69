// How well the model is known: the noise from the latest residuals, and the rest from M^-1.

#include <cmath>

#include "explorer/timing_check.hpp"
#include "model/state.hpp"
#include "support/require.hpp"

namespace flexplore {
namespace {

using detail::GramInverse;
using Eigen::Index;

/// v' M^-1 v for each output's weighted gradient at a point.
Vector leverages(detail::Dynamics& dynamics, GramInverse& information, MatrixIn point) {
  const Model& model = dynamics.model();
  Matrix features(model.parameter_count(), dynamics.feature_width());
  Matrix whitened(information.dimension(), features.cols());
  dynamics.features(point, features);
  information.whiten(features, whitened);
  Vector result = Vector::Zero(model.states());
  for (const GramInverse::Block& block : information.blocks()) {
    const int size = information.factors()[block.factor].size();
    for (Index c = 0; c < std::ssize(block.outputs); ++c) {
      result[block.outputs[c]] += whitened.col(c).segment(block.offset, size).squaredNorm();
    }
  }
  return result;
}

/// The residual sum of squares over its degrees of freedom. Infinite if there are none.
Vector noise_variances(detail::Exploration& run) {
  const detail::Transitions& recent = run.recent;
  Matrix errors(recent.size(), run.model.states());
  run.delayed.predict(recent.points(), errors);
  errors -= recent.rates();
  Vector freedom = Vector::Zero(errors.cols());
  Vector squares = freedom;
  for (int i = 0; i < recent.size(); ++i) {
    const auto point = recent.points().middleRows(i, 1);
    if (!run.delayed.delay_line().covers(point.row(0))) continue;
    freedom.array() += (1 - leverages(run.delayed, run.information, point).array()).max(0.0);
    squares += errors.row(i).cwiseAbs2().transpose();
  }
  return (freedom.array() >= 1).select(squares.cwiseQuotient(freedom), HUGE_VAL);
}

/// It comes first, as it explains the other warnings.
void warn_of_progress(const detail::Exploration& run, Assessment& assessment) {
  const std::string_view warning = run.progress->assess();
  if (!warning.empty()) assessment.warnings.emplace(assessment.warnings.begin(), warning);
}

std::vector<double> square_roots(const Vector& variances) {
  std::vector<double> roots;
  for (const double variance : variances) {
    roots.push_back(std::isnan(variance) ? HUGE_VAL : std::sqrt(variance));
  }
  return roots;
}

}  // namespace

std::vector<double> Explorer::noise_std() const {
  if (has_sensors()) return square_roots(state_->run->estimator->noise_std().cwiseAbs2());
  return square_roots(noise_variances(*state_->run));
}

std::vector<double> Explorer::predictive_std(VectorIn x, VectorIn u) const {
  detail::Exploration& s = *state_->run;
  detail::require_finite("x", x, s.model.states());
  detail::require_finite("u", u, s.model.inputs());
  s.point << x.transpose(), u.transpose();
  const Vector leverage = leverages(s.planned, s.information, s.point);
  // With sensors, M is the information itself, with the noise in it.
  if (s.estimator) {
    return square_roots(s.estimator->can_plan() ? leverage : Vector::Constant(x.size(), HUGE_VAL));
  }
  // Averaged transitions overlap, so only one in `smoothing` is independent.
  const Vector noise = s.options.smoothing * noise_variances(s);
  return square_roots((leverage.array() == 0).select(0, leverage.cwiseProduct(noise)));
}

std::vector<ParameterEstimate> Explorer::estimates() const { return assess().estimates; }

Assessment Explorer::assess() const {
  detail::Exploration& s = *state_->run;
  GramInverse& information = s.information;
  detail::require(information.is_exact(),
                  "standard errors need the exact Gram inverse; raise exact_limit above the "
                  "model's {} parameters",
                  s.model.parameter_count());
  const int columns = s.model.states() + s.model.inputs();
  if (s.estimator) {
    Assessment assessment = s.estimator->assess();
    Matrix latest(1, columns);
    latest << s.observer.state().transpose(), s.history.asked().transpose();
    detail::check_engine_at(s.model, latest, assessment.warnings);
    warn_of_progress(s, assessment);
    return assessment;
  }
  const Vector noise = s.options.smoothing * noise_variances(s);

  // A parameter inherits each output's noise in proportion to that output's influence on it.
  const int n = s.model.parameter_count();
  Vector inherited = Vector::Zero(n);
  Vector influence = Vector::Zero(n);
  for (int t = 0; t < s.recent.size(); ++t) {
    s.delayed.features(s.recent.points().middleRows(t, 1), s.features);
    information.solve(s.features);
    for (const GramInverse::Block& block : information.blocks()) {
      for (Index c = 0; c < std::ssize(block.outputs); ++c) {
        const int k = block.outputs[c];
        const double weight = information.weights()[k];
        for (const int i : block.parameters) {
          const double share = std::max(std::pow(s.features(i, c) / weight, 2), 1e-200);
          influence[i] += share;
          inherited[i] += share * weight * weight * noise[k];
        }
      }
    }
  }

  std::vector<ParameterEstimate> result;
  result.reserve(n);
  for (int i = 0; i < n; ++i) {
    result.push_back({s.model.parameter_name(i), s.model.parameters()[i], HUGE_VAL, false});
  }
  Vector unit = Vector::Zero(n);
  for (const GramInverse::Block& block : information.blocks()) {
    const detail::Factor& factor = information.factors()[block.factor];
    detail::Aligned column(2 * static_cast<std::size_t>(factor.stride()));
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
      result[i].identified = from_prior < 0.2 * spread;
      const double variance = spread * inherited[i] / influence[i];
      if (result[i].identified && variance >= 0) result[i].standard_error = std::sqrt(variance);
    }
  }
  Assessment assessment{std::move(result), {}};
  detail::allow_for_timing(s, assessment);
  s.bounds.warn(s.model, assessment.warnings);
  detail::check_engine_at(s.model, s.recent.points().leftCols(columns), assessment.warnings);
  warn_of_progress(s, assessment);
  return assessment;
}

}  // namespace flexplore
