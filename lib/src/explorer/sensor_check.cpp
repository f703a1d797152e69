// How well the model is known from the readings. M says so if the model and its timing are right.
// Refits of the latest samples show how far other timings would move the parameters.

#include <algorithm>
#include <cmath>

#include "estimate/posterior.hpp"
#include "explorer/sensor_run.hpp"
#include "model/roles.hpp"
#include "model/state.hpp"
#include "support/names.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

/// The samples and passes of a refit, for the compiled engine and for autograd.
constexpr int kCheckedSamples = 1000, kCheckedSlowSamples = 150;
constexpr int kCheckPasses = 12, kSlowCheckPasses = 4;
constexpr int kMostCheckedSize = 30;
constexpr int kObservedPoints = 16;
/// In cost. Machines move in continuous time and most obey at once, so Euler, or a delay that
/// nobody asked for, must win by this much.
constexpr double kClearGain = 16;
/// A refit that differs by more of its standard errors than this contradicts the estimate.
constexpr double kContradiction = 4;
/// Innovations below this share of a sensor's range are not worth a warning.
constexpr double kNegligibleMisfit = 1e-3;

/// Widens each error to cover the move of its parameter, and names those that move by more than
/// `errors` times it. An empty `moves` widens nothing.
std::string widen_by(const Vector& moves, double errors, Assessment& assessment) {
  std::vector<std::string> moved;
  for (int i = 0; i < moves.size(); ++i) {
    ParameterEstimate& estimate = assessment.estimates[i];
    if (std::abs(moves[i]) > errors * estimate.standard_error) {
      moved.push_back(fmt::format("{} by {:.2g}", estimate.name, moves[i]));
    }
    estimate.standard_error = std::hypot(estimate.standard_error, moves[i]);
  }
  return moved.empty() ? "" : in_words(moved);
}

}  // namespace

struct SensorRun::Refit {
  Hypothesis hypothesis;
  Vector theta, errors;
  double delay, cost;
  /// How far theta moves with one standard error of the delay, and that error.
  Vector by_delay;
  double delay_error;
  Matrix innovations, states;
};

SensorRun::Refit SensorRun::refit(const Samples& samples, Integrator integrator, DelayCheck search,
                                  const Hypothesis& from) {
  const bool seek_delay = search != DelayCheck::none;
  const bool slow = run_.model.engine() != Engine::compiled;
  const int m = run_.model.inputs();
  const DelayLine& own = run_.delayed.delay_line();
  // Rows for any delay are made from the inputs of the samples before them.
  const DelayLine delay_line =
      seek_delay && !own.open
          ? DelayLine::between(own.first, own.first + kLongestSoughtDelay, own.delay)
          : own;
  Samples rows(samples.size(), delay_line.columns(d_, m), sensors());
  Vector point(delay_line.columns(d_, m));
  for (int t = 0, since = 0; t < samples.size(); ++t) {
    if (samples[t].is_jump()) since = t;
    point.head(own.columns(d_, m)) = samples[t].point;
    for (int lag = 1; lag < delay_line.count && delay_line.open && !own.open; ++lag) {
      point.segment(d_ + lag * m, m) = samples[std::max(since, t - lag)].point.segment(d_, m);
      point[point.size() - 1] = delay_line.longest() + 2;
    }
    rows.push(point, samples[t].reading, samples[t].duration);
  }

  Dynamics dynamics =
      (integrator == run_.delayed.integrator() ? run_.delayed
                                               : Dynamics(run_.model, integrator, run_.options.dt))
          .with(delay_line);
  GramInverse shape(dynamics.sparsity(), d_, run_.model.parameter_count(),
                    {.regularization = 1,
                     .relative_regularization = 1,
                     .forgetting = run_.options.forgetting,
                     .exact_limit = run_.options.exact_limit,
                     .share = false});
  Review review({dynamics, sensors_, prior_.held}, prior_, shape);
  review.expects_disturbances = run_.limits.has_had_nominal();
  review.restart(from);
  if (samples.size() == fresh_ && has_rolled_ == 0) {
    review.inherit_starts(review_);
  } else {
    review.trust_guesses(rows);
  }
  const int passes = slow ? kSlowCheckPasses : kCheckPasses;
  if (seek_delay && !own.open) {
    review.settle_delay(rows, passes, search == DelayCheck::thorough);
  } else {
    review.settle(rows, passes);
  }
  Refit result;
  result.innovations = review.innovations(rows, &result.states);
  const Track& track = review.track();
  result.hypothesis = track.belief.at;
  result.theta = track.belief.at.theta;
  result.errors = covariance_of(track.information).diagonal().cwiseSqrt();
  result.delay = track.belief.at.delay;
  result.cost = track.tally.best_cost;
  result.delay_error = 1 / std::sqrt(track.tally.delay_information + 1e-12);
  result.by_delay = std::min<double>(result.delay_error, 8) * track.tally.theta_by_delay;
  return result;
}

void SensorRun::check(Assessment& assessment) {
  const bool slow = run_.model.engine() != Engine::compiled;
  const int count = std::min(samples_.size(), slow ? kCheckedSlowSamples : kCheckedSamples);
  Samples samples(count, run_.delayed.columns(), sensors());
  for (int t = samples_.size() - count; t < samples_.size(); ++t) {
    samples.push(samples_[t].point, samples_[t].reading,
                 samples.size() == 0 ? 0 : samples_[t].duration);
  }
  std::vector<std::string>& warnings = assessment.warnings;
  const Integrator integrator = run_.delayed.integrator();
  const Refit own = refit(samples, integrator, DelayCheck::none, live_.belief.at);

  Matrix points(kObservedPoints, run_.planned.columns());
  for (int i = 0; i < kObservedPoints; ++i) {
    const int t = i * (count - 1) / (kObservedPoints - 1);
    points.row(i) << own.states.col(t).transpose(),
        samples[t].point.segment(d_, run_.model.inputs()).transpose();
  }
  warn_of_hidden_states(run_.planned, sensors_, points, live_.belief.at.spread, warnings);

  const Whiteness whiteness = whiteness_of(own.innovations);
  for (ParameterEstimate& estimate : assessment.estimates)
    estimate.standard_error *= std::sqrt(whiteness.inflation);
  const std::size_t earlier = warnings.size();
  Refit best = own;
  if (integrator != Integrator::adaptive) {
    const Refit exact = refit(samples, Integrator::adaptive, DelayCheck::none, own.hypothesis);
    if (exact.cost < own.cost + kClearGain * whiteness.inflation) {
      if (const std::string moved = widen_by(exact.theta - own.theta, 1, assessment);
          !moved.empty()) {
        warnings.push_back(
            fmt::format("{} steps move the parameters of a plant in continuous time: {}. The "
                        "errors are widened "
                        "to cover that; use --integrator adaptive",
                        name_of(integrator), moved));
        best = exact;
      }
    }
  }
  if (run_.delayed.delay_line().open) {
    widen_by(own.by_delay, 1, assessment);
    if (own.delay_error > 1)
      warnings.emplace_back(
          "the data do not show the delay yet; it takes an input that changes, and moves the "
          "plant");
  } else if (!slow) {
    const bool other = best.cost != own.cost;
    const Refit late =
        refit(samples, other ? Integrator::adaptive : integrator,
              whiteness.is_white ? DelayCheck::quick : DelayCheck::thorough, best.hypothesis);
    if (late.cost < best.cost - kClearGain && std::abs(late.delay - own.delay) > 0.05) {
      const std::string moved = widen_by(late.theta - best.theta, 0, assessment);
      warnings.push_back(
          fmt::format("the input seems to act {:.3g} steps late, not {:.3g}, which moves {}. The "
                      "errors are widened "
                      "to cover that; give --delay auto, or that number",
                      late.delay, own.delay, moved.empty() ? "nothing" : moved));
    }
  }

  const Vector apart = own.theta - live_.belief.at.theta;
  if ((apart.array().abs() > kContradiction * std::sqrt(whiteness.inflation) * own.errors.array())
          .any()) {
    const std::string moved = widen_by(apart, 1, assessment);
    if (!moved.empty()) {
      warnings.push_back(
          fmt::format("other values suit the latest readings clearly better: {}. The errors are "
                      "widened to cover "
                      "that. The learner has not settled, or the plant differs from what it was "
                      "before, or in the "
                      "logs of a warm start",
                      moved));
    }
  }
  const bool matters = (live_.belief.variances.array() >
                        std::pow(kNegligibleMisfit / kFirstNoise, 2) * first_noise_.array())
                           .any();
  if (!whiteness.is_white && matters && warnings.size() == earlier) {
    warnings.emplace_back(
        "the model leaves a pattern in the readings, so it lacks something of the plant, or the "
        "noise "
        "is filtered or coarsely quantised. The errors are widened, but may still be too small");
  }
}

Assessment SensorRun::assess() {
  const Matrix covariance = covariance_of(run_.information);
  Assessment assessment{
      estimates_from(run_.model, covariance, run_.information.prior(), prior_.held), {}};
  const bool frozen = std::ssize(prior_.held) == theta_.size();
  for (ParameterEstimate& estimate : assessment.estimates) {
    // Until the noise is known, M is not.
    if (frozen || !noise_std().allFinite())
      estimate = {estimate.name, estimate.value, HUGE_VAL, false};
  }
  if (frozen || is_network(run_.model)) return assessment;
  warn_of_confounding(assessment.estimates, covariance, assessment.warnings);
  run_.bounds.warn(run_.model, assessment.warnings);
  if (samples_.size() < kFewestForNoise || theta_.size() > kMostCheckedSize) return assessment;
  try {
    check(assessment);
  } catch (...) {
    live_.activate();
    throw;
  }
  live_.activate();
  return assessment;
}

}  // namespace flexplore::detail
