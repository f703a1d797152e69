// How well the model is known. The record is fitted as a log would be, and the errors cover the
// distance from the learner's parameters to the best account of it.

#include <cmath>

#include "estimate/comparison.hpp"
#include "estimate/regression_errors.hpp"
#include "explorer/exploration.hpp"
#include "model/roles.hpp"
#include "model/state.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"

namespace flexplore {
namespace detail {
namespace {

/// A fit that differs by more of its standard errors than this contradicts the learner.
constexpr double kContradiction = 4;

/// Gives the model its parameters back.
class Borrowed {
 public:
  explicit Borrowed(Exploration& run) : run_(run), theta_(run.model.parameters()) {}
  Borrowed(const Borrowed&) = delete;
  Borrowed& operator=(const Borrowed&) = delete;
  ~Borrowed() { give_back(); }
  void give_back() { try_parameters(run_.model, theta_); }

 private:
  Exploration& run_;
  Vector theta_;
};

void check_against_record(Exploration& run, Estimator::Evidence& evidence, Assessment& assessment) {
  Experiment& experiment = evidence.experiment;
  const Model& model = run.model;
  const Vector theta = model.parameters();
  experiment.prior.centre_on(theta, run.first_theta);
  Borrowed borrowed(run);
  const Fit fit = experiment.fit(evidence.start);
  const Rivals::Euler euler = fit.integrator != Integrator::euler ? Rivals::Euler::absent
                              : run.integrator_is_named           ? Rivals::Euler::named
                                                                  : Rivals::Euler::offered;
  Comparison comparison = compare(experiment, fit, {euler, kLongestSoughtDelay, run.first_theta});
  borrowed.give_back();
  auto& [estimates, warnings] = assessment;
  if (is_network(model))
    return allow_for_rivals(model, comparison, theta, {estimates, warnings, "steps"});

  Posterior fitted = posterior(model, fit.information / fit.whiteness.inflation, experiment.prior);
  const std::string apart = describe_moves(model, fitted.estimates, fit.at.theta, kContradiction);
  if (evidence.gives_errors) {
    assessment = {std::move(fitted.estimates), std::move(fitted.warnings)};
  } else {
    for (ParameterEstimate& estimate : estimates)
      estimate.standard_error *= std::sqrt(fit.whiteness.inflation);
    // The record knows less than the run, so a move within the record's own error is chance.
    for (int i = 0; i < theta.size(); ++i) {
      const double error = fitted.estimates[i].standard_error, own = comparison.own.at.theta[i];
      double& rival = comparison.best.at.theta[i];
      rival -= std::clamp(rival - own, -error, error);
    }
  }
  if (run.has_sensors)
    warn_of_hidden_states(experiment.dynamics, experiment.sensors, experiment.samples,
                          fit.at.spread, warnings);
  const std::size_t earlier = warnings.size();
  allow_for_rivals(model, comparison,
                   evidence.gives_errors || !apart.empty() ? fit.at.theta : theta,
                   {estimates, warnings, "steps"});
  if (!apart.empty() && warnings.size() == earlier) {
    warnings.push_back(fmt::format(
        "other values suit the latest readings clearly better: {}. The errors are widened to cover "
        "that. The learner has not settled or is biased by noise, or the plant differs from what "
        "it was before, or in the logs of a warm start",
        apart));
  }
  const Fit& best = comparison.best;
  const bool is_timing = best.integrator != fit.integrator && best.whiteness.is_white;
  // Euler's steps hide any other cause. Otherwise a pattern that the best timing leaves is news.
  const bool remains = fit.integrator != Integrator::euler && !best.whiteness.is_white;
  warn_of_misfit(experiment, fit, is_timing || (warnings.size() > earlier && !remains), warnings);
  if (fit.delay_error && run.delay() > kLongestSoughtDelay - 1) {
    warnings.push_back(
        fmt::format("the delay may be longer than the {} steps that are sought; give it with {}",
                    kLongestSoughtDelay, option("delay")));
  }
}

std::vector<double> square_roots(const Vector& variances) {
  std::vector<double> roots;
  for (const double variance : variances) {
    roots.push_back(std::isnan(variance) ? HUGE_VAL : std::sqrt(variance));
  }
  return roots;
}

}  // namespace
}  // namespace detail

std::vector<double> Explorer::noise_std() const {
  return detail::square_roots(state_->run->estimator->noise_variances());
}

std::vector<double> Explorer::predictive_std(VectorIn x, VectorIn u) const {
  detail::Exploration& s = *state_->run;
  detail::require_finite("x", x, s.model.states());
  detail::require_finite("u", u, s.model.inputs());
  s.point << x.transpose(), u.transpose();
  const Vector leverage = leverages(s.planned, s.information, s.point);
  // With sensors, M is the information itself, with the noise in it.
  if (s.has_sensors) {
    return detail::square_roots(s.estimator->can_plan() ? leverage
                                                        : Vector::Constant(x.size(), HUGE_VAL));
  }
  // Averaged transitions overlap, so only one in `smoothing` is independent.
  const Vector noise = s.options.smoothing * s.estimator->noise_variances();
  return detail::square_roots((leverage.array() == 0).select(0, leverage.cwiseProduct(noise)));
}

std::vector<ParameterEstimate> Explorer::estimates() const { return assess().estimates; }

Assessment Explorer::assess() const {
  detail::Exploration& run = *state_->run;
  detail::require(run.information.is_exact(),
                  "standard errors need the exact Gram inverse; raise exact_limit above the "
                  "model's {} parameters",
                  run.model.parameter_count());
  detail::Posterior own = run.estimator->own_posterior();
  Assessment assessment{std::move(own.estimates), std::move(own.warnings)};
  if (run.model.parameter_count() <= detail::kMostFiltered) {
    if (auto evidence = run.estimator->evidence())
      detail::check_against_record(run, *evidence, assessment);
  }
  run.bounds.warn(run.model, assessment.warnings);

  Matrix visited(run.recent.size() + 1, run.point.cols());
  visited << run.recent.points().leftCols(visited.cols()), run.observer.state().transpose(),
      run.history.asked().transpose();
  detail::check_engine_at(run.model, visited, assessment.warnings);
  // It comes first, as it explains the other warnings.
  const std::string_view stalled = run.progress->assess();
  if (!stalled.empty()) assessment.warnings.emplace(assessment.warnings.begin(), stalled);
  return assessment;
}

}  // namespace flexplore
