// How well the model is known. The record is fitted as a log would be, and the errors cover the
// distance from the learner's parameters to the best account of it.

#include <cmath>
#include <ranges>

#include "estimate/regression_errors.hpp"
#include "estimate/rivals/stale_samples.hpp"
#include "estimate/robot_notes.hpp"
#include "estimate/uncertainty.hpp"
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

/// The record knows less than the run, so a move within the record's own error is chance.
void discount_chance(const std::vector<ParameterEstimate>& fitted, Comparison& timing) {
  for (int i = 0; i < std::ssize(fitted); ++i) {
    const double error = fitted[i].standard_error;
    double& rival = timing.best.at.theta[i];
    rival -= std::clamp(rival - timing.own.at.theta[i], -error, error);
  }
}

void check_against_record(Exploration& run, Estimator::Evidence& evidence, Review& review) {
  Experiment& experiment = evidence.experiment;
  const Model& model = run.model;
  const Vector theta = model.parameters();
  experiment.prior.centre_on(theta, run.first_theta);
  // Samples that were dropped put the earlier ones further back than this.
  for (std::int64_t step = run.steps - experiment.samples.size(); step < run.steps; ++step)
    experiment.times.push_back(static_cast<double>(step) * run.options.dt);
  const std::vector<Term> stale = drop_stale_readings(experiment);
  Borrowed borrowed(run);
  const Fit fit = experiment.fit(evidence.start);
  const Rivals::Euler euler = fit.integrator != Integrator::euler ? Rivals::Euler::absent
                              : run.integrator_is_named           ? Rivals::Euler::named
                                                                  : Rivals::Euler::offered;
  Diagnosis diagnosis = diagnose(experiment, fit, {euler, kLongestSoughtDelay, run.first_theta});
  for (const Term& term : stale | std::views::reverse)
    diagnosis.flaws.insert(diagnosis.flaws.begin(), {term});
  borrowed.give_back();
  const Names names = Names::numbered(model, experiment.sensors.size());
  Uncertainty uncertainty =
      uncertainty_of(model, experiment, fit, fit.information / fit.whiteness.inflation);
  const auto keep_uncertainty = [&] {
    allow_for(diagnosis, review.findings, model, run.options.dt, uncertainty);
    review.uncertainty = std::move(uncertainty);
  };
  if (is_network(model)) {
    allow_for_rivals(model, diagnosis, theta, names, review);
    return keep_uncertainty();
  }

  Posterior fitted = posterior(model, fit.information / fit.whiteness.inflation, experiment.prior);
  const std::string apart = describe_moves(model, fitted.estimates, fit.at.theta, kContradiction);
  for (Flaw& flaw : diagnosis.flaws) {
    if (!flaw.estimates.empty()) continue;
    flaw.estimates = diagnosis.posterior ? diagnosis.posterior->estimates : fitted.estimates;
    for (int i = 0; i < theta.size(); ++i)
      flaw.estimates[i].value = diagnosis.timing.best.at.theta[i];
  }
  const bool is_fitted = evidence.gives_errors || !stale.empty();
  if (is_fitted) {
    review = {std::move(fitted.estimates), std::move(fitted.warnings)};
  } else {
    for (ParameterEstimate& estimate : review.estimates)
      estimate.standard_error *= std::sqrt(fit.whiteness.inflation);
    discount_chance(fitted.estimates, diagnosis.timing);
  }
  std::vector<std::string>& warnings = review.warnings;
  if (run.has_sensors)
    warn_of_hidden_states(experiment.dynamics, experiment.sensors, experiment.samples,
                          fit.at.spread, warnings);
  const std::size_t earlier = warnings.size();
  allow_for_rivals(model, diagnosis, is_fitted || !apart.empty() ? fit.at.theta : theta, names,
                   review);
  if (!apart.empty() && warnings.size() == earlier) {
    warnings.push_back(fmt::format(
        "other values suit the latest readings clearly better: {}. The errors are widened to cover "
        "that. The learner has not settled or is biased by noise, or the plant differs from what "
        "it was before, or in the logs of a warm start",
        apart));
  }
  warn_of_misfit(experiment, diagnosis.timing.best, warnings);
  if (fit.delay_error && run.delay() > kLongestSoughtDelay - 1) {
    warnings.push_back(
        fmt::format("the delay may be longer than the {} steps that are sought; give it with {}",
                    kLongestSoughtDelay, option("delay")));
  }
  add_robot_notes(model, fit, fit.information / fit.whiteness.inflation, experiment.prior, review);
  keep_uncertainty();
}

/// Rivals of a network with hidden states would take long, and say little.
bool is_diagnosed(const Exploration& run) { return !run.has_sensors || !is_network(run.model); }

Review review_anew(Exploration& run) {
  require(run.information.is_exact(),
          "standard errors need the exact Gram inverse; raise exact_limit above the model's {} "
          "parameters",
          run.model.parameter_count());
  Posterior own = run.estimator->own_posterior();
  Review review{std::move(own.estimates), std::move(own.warnings)};
  if (run.model.parameter_count() <= kMostFiltered && is_diagnosed(run)) {
    if (auto evidence = run.estimator->evidence()) check_against_record(run, *evidence, review);
  }
  std::vector<std::string>& warnings = review.warnings;
  warnings.insert(warnings.begin(), review.doubts.begin(), review.doubts.end());
  run.bounds.warn(run.model, warnings);

  Matrix visited(run.recent.size() + 1, run.point.cols());
  visited << run.recent.points().leftCols(visited.cols()), run.observer.state().transpose(),
      run.history.asked().transpose();
  check_engine_at(run.model, visited, warnings);
  // It comes first, as it explains the other warnings.
  const std::string_view stalled = run.progress->assess();
  if (!stalled.empty()) warnings.emplace(warnings.begin(), stalled);
  return review;
}

/// The user may have set the parameters since the last step.
const Review& review_of(Exploration& run) {
  Exploration::Reviewed& last = run.reviewed;
  if (last.step != run.steps || last.theta != run.model.parameters())
    last = {review_anew(run), run.steps, run.model.parameters()};
  return last.review;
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
  const detail::Review& review = detail::review_of(*state_->run);
  return {review.estimates, review.warnings};
}

std::vector<Finding> Explorer::findings() const { return detail::review_of(*state_->run).findings; }

Uncertainty Explorer::uncertainty() const {
  using namespace detail;
  Exploration& run = *state_->run;
  const bool is_fitted = run.model.parameter_count() <= kMostFiltered && run.information.is_exact();
  std::optional<Estimator::Evidence> evidence = run.estimator->evidence();
  if (!evidence) return {.measured = run.estimator->sensors().measured()};
  if (is_fitted && is_diagnosed(run)) return review_of(run).uncertainty;
  Borrowed borrowed(run);
  const Fit fit = is_fitted ? evidence->experiment.fit(evidence->start) : Fit{integrator()};
  borrowed.give_back();
  return uncertainty_of(run.model, evidence->experiment, fit,
                        fit.information / fit.whiteness.inflation);
}

std::vector<std::string> Explorer::notes() const { return detail::review_of(*state_->run).notes; }

}  // namespace flexplore
