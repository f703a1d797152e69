#include "estimate/uncertainty.hpp"

#include <cmath>

#include "estimate/posterior.hpp"
#include "model/roles.hpp"

namespace flexplore::detail {

void note_data(const Sensors& sensors, MatrixIn points, Uncertainty& uncertainty) {
  uncertainty.measured = sensors.measured();
  for (const auto& column : points.colwise()) {
    const auto is_missing = column.array().isNaN();
    uncertainty.mean.push_back(is_missing.select(0, column).sum() /
                               static_cast<double>((!is_missing).count()));
    uncertainty.low.push_back(is_missing.select(HUGE_VAL, column).minCoeff());
    uncertainty.high.push_back(is_missing.select(-HUGE_VAL, column).maxCoeff());
  }
}

Uncertainty uncertainty_of(const Model& model, const Experiment& experiment, const Fit& fit,
                           const Matrix& information) {
  Uncertainty uncertainty;
  note_data(experiment.sensors, experiment.mean_points(), uncertainty);
  if (information.size() == 0) return uncertainty;
  const Matrix covariance = Laplace(model, information, experiment.prior).judged;
  if (!covariance.allFinite()) return uncertainty;
  uncertainty.covariance = {covariance.data(), covariance.data() + covariance.size()};
  if (fit.at.theta != model.parameters())
    uncertainty.rivals.emplace_back(fit.at.theta.begin(), fit.at.theta.end());
  uncertainty.lag = experiment.dynamics.dt() * std::min(fit.delay_error.value_or(0), 1e3);
  return uncertainty;
}

void allow_for(const Diagnosis& diagnosis, const std::vector<Finding>& findings, const Model& model,
               double dt, Uncertainty& uncertainty) {
  const Comparison& timing = diagnosis.timing;
  // A network's other steps stand for the same plant.
  if (!is_network(model)) {
    for (const Fit* rival : {&timing.best, timing.tie ? &*timing.tie : nullptr}) {
      if (rival == nullptr || rival->at.theta == timing.own.at.theta) continue;
      const auto theta = rival->at.theta.head(model.parameter_count());
      uncertainty.rivals.emplace_back(theta.begin(), theta.end());
    }
  }
  double steps = 0;
  for (const Finding& finding : findings) {
    if (finding.kind == "delay" || finding.kind.ends_with("-lag"))
      steps += finding.tied ? 0 : std::abs(finding.size);
  }
  uncertainty.lag = std::hypot(uncertainty.lag, dt * steps);
}

}  // namespace flexplore::detail
