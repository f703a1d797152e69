#include "estimate/experiment.hpp"

#include <algorithm>
#include <cmath>

#include "estimate/evidence.hpp"
#include "estimate/posterior.hpp"
#include "estimate/prediction_errors.hpp"
#include "model/roles.hpp"
#include "model/state.hpp"

namespace flexplore::detail {
namespace {

/// A quick pass takes about this many operations, and so many samples at least and at most. An
/// evaluation of f counts as a hundred for each state.
constexpr double kPassWork = 3e7, kEvaluationWork = 100;
constexpr int kMostQuickSamples = 2000, kUsualEvaluations = 4;
/// A pass has gone astray if each reading costs this much more, or is 5% further off.
constexpr double kAstray = 0.1;
constexpr int kMostStuck = 3;
constexpr int kStretches = 4;

/// The objective of an experiment, with the parts that it refers to.
struct Passes {
  Passes(Experiment& experiment, const Hypothesis& from)
      : prior(experiment.prior),
        errors({experiment.dynamics, experiment.sensors, prior.held}, prior,
               dense_information(experiment.dynamics.model(), experiment.forgetting),
               experiment.samples, hidden_starts(experiment), kLinearizedAtOnce) {
    const Model& model = experiment.dynamics.model();
    for (int i = 0; i < model.parameter_count(); ++i) {
      // A network's weights would wander under a weak prior.
      if (model.role(i) == Role::physical && !prior.is_informed)
        prior.deviations[i] /= std::sqrt(kWeakPrior);
    }
    experiment.samples.begin_with_jump();
    errors.has_first_state = true;
    errors.learns = experiment.learns;
    // Weights never stop gaining a little.
    errors.tolerance = has_weights(model) ? kCoarseTolerance : experiment.tolerance;
    errors.restart(from);
    errors.trust_guesses();
  }

  /// A first reading of the whole state needs no refining.
  static int hidden_starts(const Experiment& experiment) {
    const Samples& samples = experiment.samples;
    if (experiment.sensors.read_every_state()) return 0;
    int count = 1;
    for (int t = 1; t < samples.size(); ++t) count += samples[t].is_jump() ? 1 : 0;
    return count;
  }

  void finish_pass() {
    double budget = HUGE_VAL;
    errors.linearize(budget);
  }

  Prior prior;
  PredictionErrors errors;
};

/// What a whole pass has found.
Fit summary_of(const Experiment& experiment, KalmanFilter& filter, const Matrix& innovations) {
  const KalmanFilter::Tally& tally = filter.tally;
  // Each delay within a step or two of the estimate is as likely, before the samples.
  const Vector by_delay = tally.theta_by_delay / std::sqrt(tally.delay_information + 1);
  Fit fit{.integrator = experiment.dynamics.integrator(),
          .at = filter.belief.at,
          .cost = tally.best_cost,
          .settled_cost = tally.best_cost - tally.settling,
          .information = information_in(filter.information, experiment.prior.held, by_delay),
          .linearized_at = filter.belief.at.theta,
          .used = static_cast<double>((!innovations.array().isNaN()).count()) /
                  std::max(tally.readings, 1.0),
          .innovations = innovations,
          .deviations = filter.belief.variances.cwiseSqrt()};
  if (experiment.dynamics.delay_line().open)
    fit.delay_error = 1 / std::sqrt(tally.delay_information + 1e-12);
  return fit;
}

}  // namespace

GramInverse dense_information(const Model& model, double forgetting) {
  const int d = model.states(), n = model.parameter_count();
  return {full_sparsity(d, n),
          d,
          n,
          {.regularization = 1,
           .relative_regularization = 1,
           .forgetting = forgetting,
           .exact_limit = n,
           .share = false}};
}

/// Half of a step's error is put down to the two readings, and half to a disturbance.
void guess_noise(const Samples& samples, VectorIn step_variances, Prior& prior,
                 Hypothesis& hypothesis) {
  for (Eigen::Index k = 0; k < step_variances.size(); ++k) {
    const double first = samples[0].point[k];
    double squares = 0;
    for (int t = 0; t < samples.size(); ++t) squares += std::pow(samples[t].point[k] - first, 2);
    const double spread = std::sqrt(squares / samples.size());
    hypothesis.spread[k] = spread > 1e-100 ? spread : first != 0 ? std::abs(first) : 1;
  }
  prior.least_spread = hypothesis.spread;
  if (!prior.noise_is_given) prior.least_noise = (kFinestNoise * hypothesis.spread).cwiseAbs2();
  hypothesis.disturbances() = (step_variances / 2)
                                  .cwiseMin(hypothesis.spread.cwiseAbs2())
                                  .cwiseMax((kFinestNoise * hypothesis.spread).cwiseAbs2());
  hypothesis.drifts().setZero();
  hypothesis.sensor_noise() = prior.least_noise;
  if (!prior.noise_is_given)
    hypothesis.sensor_noise() = prior.least_noise.cwiseMax(hypothesis.disturbances() / 2);
}

Matrix Experiment::step_errors(const Hypothesis& hypothesis) {
  Model model = dynamics.model();
  const int d = model.states(), count = samples.size();
  Matrix points(count, dynamics.columns()), errors(count, d);
  std::vector<double> durations(count);
  for (int t = 0; t < count; ++t) {
    points.row(t) = samples[t].point;
    points.row(t).head(d) = samples[std::max(t - 1, 0)].point.head(d);
    durations[t] = samples[t].is_jump() ? dynamics.dt() : samples[t].duration;
  }
  try_parameters(model, hypothesis.theta);
  if (dynamics.delay_line().open)
    dynamics.set_delay(dynamics.delay_line().clamped(hypothesis.delay));
  dynamics.advance(points, errors, durations);
  for (int t = 0; t < count; ++t) {
    errors.row(t) -= samples[t].point.head(d).transpose();
    for (int j = 0; j < std::ssize(sensors.measured()); ++j) {
      double& error = errors(t, sensors.measured()[j]);
      error = sensors.difference(j, error, 0);
    }
    if (samples[t].is_jump() || !(errors.row(t).squaredNorm() < 1e200)) errors.row(t).setZero();
  }
  return errors;
}

void Experiment::guess_from_readings(Hypothesis& hypothesis) {
  const Vector variances = step_errors(hypothesis).cwiseAbs2().colwise().mean();
  guess_noise(samples, variances, prior, hypothesis);
}

double Experiment::cost_of(const Hypothesis& hypothesis, FilterListener* listener) {
  Passes work(*this, hypothesis);
  work.errors.filter().listener = listener;
  work.finish_pass();
  return work.errors.filter().tally.best_cost;
}

int Experiment::quick_samples(int evaluations) const {
  const double d = dynamics.model().states(), n = dynamics.model().parameter_count();
  const double work = kEvaluationWork * evaluations * d + d * d * d + sensors.size() * n * n;
  return static_cast<int>(
      std::clamp<double>(kPassWork / work, kFewestQuickSamples, kMostQuickSamples));
}

/// Most passes only find the noise, for which a part of a long experiment does as well.
Fit Experiment::fit(Hypothesis from) {
  const int quick = std::max(quick_samples(kUsualEvaluations), kStretches * kFewestQuickSamples);
  const bool is_long = samples.size() > 2 * quick && tolerance < kCoarseTolerance;
  if (is_long) {
    Experiment part = thinned(quick);
    part.tolerance = kCoarseTolerance;
    from = part.fit(from).at;
  }
  Passes work(*this, from);
  const KalmanFilter::Tally& tally = work.errors.filter().tally;
  Matrix innovations(sensors.size(), samples.size());
  work.errors.innovations = &innovations;
  // The steps are not exact descent, so the passes may go astray. The last that has not is kept.
  Fit result{dynamics.integrator()};
  double least = HUGE_VAL;
  double spent = 0;
  bool is_astray = false;
  work.errors.after_pass = [&] {
    if (progress) progress(tally.cost / std::max(tally.readings, 1.0));
    spent += tally.samples * dynamics.effort() * dynamics.model().states();
    is_astray = tally.cost > least + std::max(kEvidence, kAstray * tally.readings);
    least = std::min(least, tally.cost);
    if (!is_astray) result = summary_of(*this, work.errors.filter(), innovations);
  };
  Solver solver(PredictionErrors::kSchedule);
  Solver::Status status = Solver::Status::paused;
  for (int pass = 1, stuck = 0; pass < passes && stuck < kMostStuck; ++pass) {
    status = solver.iterate(work.errors);
    if (status == Solver::Status::converged) break;
    stuck += status == Solver::Status::stuck ? 1 : 0;
    if (is_long && 3 * pass > passes) break;
  }
  if (status != Solver::Status::converged) work.finish_pass();
  // A pass is linearised at the states of the one before. If those had another scale, parameters
  // that only rescale a hidden state would seem to be known. So the pass that counts is repeated.
  if (!sensors.read_every_state() && !has_weights(dynamics.model()) && result.follows_readings()) {
    const bool was_astray = is_astray;
    for (int left = was_astray ? 2 : 1; left > 0; --left) {
      work.errors.return_to(result.at);
      work.finish_pass();
    }
    is_astray = is_astray || was_astray;
  }
  result.whiteness = whiteness_of(result.innovations);
  result.work = spent;
  result.is_disturbed = is_astray;
  if (is_astray) return result;

  result.converged = status == Solver::Status::converged;
  if (result.converged) work.errors.write_step(result.at);
  const Eigen::Index d = from.spread.size();
  for (int k = 0; k < d; ++k) {
    const double drift = work.errors.significance(from.sensors() + d + k);
    if (drift > 1) result.loaded.emplace_back(k, drift);
  }
  result.information /= work.errors.noise_doubt();
  result.is_disturbed = work.errors.noise_doubt() > 1 || !result.loaded.empty();
  return result;
}

Experiment Experiment::under(Integrator integrator) const {
  Experiment other = *this;
  if (integrator != dynamics.integrator()) {
    other.dynamics =
        Dynamics(dynamics.model(), integrator, dynamics.dt()).with(dynamics.delay_line());
  }
  return other;
}

Matrix Experiment::mean_points() const {
  const int d = dynamics.model().states(), m = dynamics.model().inputs();
  Matrix points(samples.size(), d + m);
  for (int t = 0; t < samples.size(); ++t) {
    const auto row = samples[t].point;
    points.row(t) << row.head(d).transpose(),
        dynamics.delay_line().mean_input(row, d, m).transpose();
  }
  return points;
}

Experiment Experiment::with_delays(double delay, int reach) const {
  const DelayLine& own = dynamics.delay_line();
  return with_line(DelayLine::around(delay, reach).logged(own.hold, own.fresh));
}

Experiment Experiment::with_line(const DelayLine& wide) const {
  const int d = dynamics.model().states(), m = dynamics.model().inputs();
  const DelayLine& own = dynamics.delay_line();
  Experiment other = *this;
  other.dynamics = dynamics.with(wide);
  other.samples = Samples(samples.size(), wide.columns(d, m), sensors.size());
  // Every delay is judged on the same samples, so the guessed inputs count as known.
  Vector point = Vector::Constant(wide.columns(d, m), wide.longest() + 2);
  for (int first = 0, last = 0; first < samples.size(); first = ++last) {
    while (last + 1 < samples.size() && !samples[last + 1].is_jump()) ++last;
    for (int t = first; t <= last; ++t) {
      point.head(d) = samples[t].point.head(d);
      for (int lag = wide.first; lag < wide.first + wide.count; ++lag) {
        const int nearest = std::clamp(lag, own.first, own.first + own.count - 1);
        point.segment(wide.column_of(lag, d, m), m) =
            samples[std::clamp(t - (lag - nearest), first, last)].point.segment(
                own.column_of(nearest, d, m), m);
      }
      other.samples.push(point, samples[t].reading, samples[t].duration);
    }
  }
  return other;
}

Experiment Experiment::thinned(int count) const {
  if (samples.size() <= count) return *this;
  Experiment other{dynamics,  sensors,    {count, dynamics.columns(), sensors.size()},
                   prior,     forgetting, passes,
                   tolerance, learns,     progress};
  const int length = count / kStretches;
  for (std::int64_t stretch = 0; stretch < kStretches; ++stretch) {
    const auto first = static_cast<int>(stretch * (samples.size() - length) / (kStretches - 1));
    for (int t = first; t < first + length; ++t) {
      other.samples.push(samples[t].point, samples[t].reading,
                         t == first ? 0 : samples[t].duration);
      if (!times.empty()) other.times.push_back(times[t]);
    }
  }
  return other;
}

}  // namespace flexplore::detail
