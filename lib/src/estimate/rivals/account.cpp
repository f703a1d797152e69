#include "estimate/rivals/account.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "estimate/comparison.hpp"
#include "estimate/rivals/extension.hpp"
#include "estimate/rivals/stale_samples.hpp"
#include "model/state.hpp"
#include "plant/step_control.hpp"

namespace flexplore::detail {
namespace {

/// A fit starts at most this share of each parameter away, where the screen is still of use.
constexpr double kScreenReach = 0.5;
/// The noise falls by up to ten times in a pass, so these find most of what a term has to gain.
constexpr int kDraftPasses = 6;
/// The readings count for so much less if the model is trusted.
constexpr double kTrust = 1000;

struct Posed {
  Experiment experiment;
  Hypothesis start;
};

/// The terms that only change which inputs act.
Experiment retimed(const Experiment& root, const std::vector<Term>& terms, double delay) {
  const auto has = [&](Form form) { return std::ranges::count(terms, form, &Term::form) > 0; };
  const Experiment held = has(Form::smooth_input) ? with_smooth_inputs(root) : root;
  // Whether it then moves within a row or is held for one is a matter of half a row's delay.
  const bool may_be_late = has(Form::delay) || has(Form::smooth_input);
  return may_be_late ? held.with_delays(delay, kDelayReach) : held;
}

/// A guess of each lag's state at each sample, which is the signal itself.
Matrix lagged_signals(const Experiment& own, const std::vector<Lagged>& lags) {
  const int d = own.dynamics.model().states();
  Matrix points = own.mean_points();
  Matrix readings(points.rows(), own.sensors.size());
  own.sensors.read(points, readings);
  Matrix signals(points.rows(), std::ssize(lags));
  for (int i = 0; i < signals.cols(); ++i)
    signals.col(i) =
        lags[i].port == Port::input ? points.col(d + lags[i].place) : readings.col(lags[i].place);
  return signals.array().isFinite().select(signals, 0);
}

Samples extended_samples(const Experiment& own, const Matrix& signals, int columns) {
  const int d = own.dynamics.model().states(), m = own.dynamics.model().inputs();
  const DelayLine& delay_line = own.dynamics.delay_line();
  Samples samples(own.samples.size(), columns, own.sensors.size());
  Vector point(columns);
  for (int t = 0; t < own.samples.size(); ++t) {
    const Samples::Sample sample = own.samples[t];
    point.head(d + signals.cols()) << sample.point.head(d), signals.row(t).transpose();
    for (int lag = 0; lag < delay_line.count; ++lag) {
      point.segment(d + signals.cols() + lag * (m + 1), m + 1)
          << sample.point.segment(d + lag * m, m),
          2.0 * t / own.samples.size() - 1;
    }
    if (delay_line.open) point.tail<1>() = sample.point.tail<1>();
    samples.push(point, sample.reading, sample.duration);
  }
  return samples;
}

void append(Vector& values, const Vector& more) {
  values.conservativeResize(values.size() + more.size());
  values.tail(more.size()) = more;
}

Posed pose(const Experiment& root, const std::vector<Term>& terms, const Hypothesis& from) {
  Experiment own = retimed(root, terms, from.delay);
  Hypothesis start = from;
  if (!own.dynamics.delay_line().open) start.delay = own.dynamics.delay_line().delay;
  if (std::ranges::all_of(terms, [](const Term& term) { return term.entry().values == 0; }))
    return {std::move(own), start};

  Model inner = own.dynamics.model();
  try_parameters(inner, from.theta);
  const Model model = extend(inner, own.sensors, terms, own.dynamics.dt());
  const Dynamics dynamics =
      Dynamics(model, own.dynamics.integrator(), own.dynamics.dt(), step_control::kCoarseTolerance)
          .with(own.dynamics.delay_line());
  const Matrix signals = lagged_signals(own, lagged_by(terms, inner.inputs(), own.sensors.size()));
  const Vector spreads =
      ((signals.colwise().maxCoeff() - signals.colwise().minCoeff()).transpose() / 2)
          .cwiseMax(1e-100);

  Prior prior = own.prior;
  const int added = model.parameter_count() - inner.parameter_count();
  append(prior.origin, Vector::Zero(added));
  append(prior.deviations, Vector::Constant(added, kSmall));
  append(prior.least_spread, spreads);
  for (const Term& term : terms) {
    for (int k = 0; k < term.entry().values; ++k) {
      const auto [low, high] =
          k < term.entry().sizes ? term.entry().size_range : term.entry().shape_range;
      prior.bounds.append(low, high);
    }
  }
  if (prior.first_state) {
    append(prior.first_state->x, signals.row(0).transpose());
    append(prior.first_state->deviations, spreads);
  }
  Hypothesis whole(model.parameters(), own.sensors.size(), model.states(), start.delay);
  prior.bounds.clamp(whole.theta);
  whole.spread << from.spread, spreads;
  whole.sensor_noise() = from.sensor_noise();
  whole.disturbances() << from.disturbances(), (kFinestNoise * spreads).cwiseAbs2();
  whole.drifts().head(inner.states()) = from.drifts();
  return {{dynamics,
           {model, own.sensors},
           extended_samples(own, signals, dynamics.columns()),
           prior,
           own.forgetting,
           own.passes,
           own.tolerance},
          whole};
}

/// For another account, in which what this one has explained would be taken for wild readings.
Hypothesis loosened(Hypothesis hypothesis) {
  hypothesis.disturbances() =
      hypothesis.disturbances().cwiseMax((kSmall * kSmall * hypothesis.spread).cwiseAbs2());
  return hypothesis;
}

/// A term's size, and the slope of that in each of its sizes.
double size_of(const Term& term, Vector& slope) {
  const auto sizes = Vector::Map(term.values.data(), term.entry().sizes);
  if (term.form == Form::input_lag || term.form == Form::sensor_lag) {
    slope = Vector::Constant(1, 1 / kSmall);
  } else if (term.form == Form::asymmetry) {
    slope = Vector::Constant(1, 2);
  } else if (sizes.size() == 1) {
    slope = Vector::Constant(1, term.scale);
  } else if (term.form == Form::saturation) {
    slope = term.scale * Vector::Unit(2, sizes[0] > sizes[1] ? 0 : 1);
  } else {
    // The root mean square over the range of the source.
    Vector weighted = sizes;
    for (int k = 0; k < sizes.size(); ++k)
      weighted[k] *= std::pow(weight_of_degree(k), 2) / (2 * k + 1);
    slope = term.scale * weighted / std::sqrt(weighted.dot(sizes) + 1e-300);
  }
  return slope.dot(sizes);
}

}  // namespace

Account::Account(Experiment& experiment, const Fit& fitted)
    : fit(fitted), at(fitted.at), root_(&experiment), experiment_(experiment) {}

Account::Account(Experiment& experiment, std::vector<Term> added, const Hypothesis& from,
                 bool is_draft)
    : terms(std::move(added)),
      fit{experiment.dynamics.integrator()},
      at(from),
      root_(&experiment),
      experiment_(experiment) {
  refit(is_draft ? kDraftPasses : experiment.passes);
}

void Account::finish() {
  const bool is_change = terms.back().form == Form::change;
  if (is_change) time_change();
  if (is_change || !fit.converged) refit(root_->passes);
}

void Account::refit(int passes) {
  Posed posed = pose(*root_, terms, at);
  experiment_ = std::move(posed.experiment);
  experiment_.passes = passes;
  fit = experiment_.fit(posed.start);
  work += fit.work;
  const Eigen::Index d = at.spread.size();
  at.theta = fit.at.theta.head(at.theta.size());
  at.spread = fit.at.spread.head(d);
  at.noise << fit.at.sensor_noise(), fit.at.disturbances().head(d), fit.at.drifts().head(d);
  at.delay = fit.at.delay;
  measure_terms();
}

void Account::measure_terms() {
  Vector precision(fit.at.theta.size());
  experiment_.prior.write_precision(fit.at.theta, precision);
  precision.head(at.theta.size()) *= kWeakPrior;
  const Matrix covariance =
      inverse_of(fit.information / fit.whiteness.inflation + Matrix(precision.asDiagonal()));
  significances_.clear();
  Eigen::Index first = at.theta.size();
  for (Term& term : terms) {
    const FormEntry& entry = term.entry();
    std::copy_n(fit.at.theta.data() + first, entry.values, term.values.begin());
    double significance = HUGE_VAL;
    if (term.form == Form::delay) {
      term.size = at.delay - root_->dynamics.delay_line().delay;
      term.error = fit.delay_error.value_or(HUGE_VAL) * std::sqrt(fit.whiteness.inflation);
      significance = std::pow(term.size / term.error, 2);
    } else if (term.form == Form::smooth_input) {
      term.error = fit.delay_error.value_or(0);
    } else if (entry.values > 0) {
      const auto sizes = fit.at.theta.segment(first, entry.sizes);
      const Matrix own = covariance.block(first, first, entry.sizes, entry.sizes);
      Vector slope;
      term.size = size_of(term, slope);
      term.error = std::sqrt(slope.dot(own * slope));
      significance = sizes.dot(inverse_of(own) * sizes);
    }
    significances_.push_back(significance);
    first += entry.values;
  }
}

std::vector<Screen::Lead> Account::screen(bool trusts_model) {
  Screen screen({experiment_.dynamics, experiment_.sensors, experiment_.prior.held},
                {root_->dynamics, root_->sensors, root_->prior.held}, experiment_.prior,
                kLinearizedAtOnce);
  Hypothesis hypothesis = fit.at;
  if (trusts_model) {
    hypothesis.sensor_noise() =
        kTrust * hypothesis.sensor_noise().cwiseMax(fit.deviations.cwiseAbs2() / 2);
    hypothesis.drifts().setZero();
  }
  experiment_.cost_of(hypothesis, &screen);
  if (trusts_model) screen.rescale();
  screen.judge();
  return screen.leads();
}

Account Account::with(const Screen::Lead& lead) const {
  const double reach =
      (lead.shift.array().abs() / at.theta.array().abs().max(root_->prior.deviations.array()))
          .maxCoeff();
  const double share = std::min(kScreenReach / reach, 1.0);
  Hypothesis from = at;
  from.theta += share * lead.shift;
  root_->prior.bounds.clamp(from.theta);
  // A drifting load may have stood in for the term. It comes back if it has not.
  from.disturbances() =
      (from.disturbances() + kLoadAge * from.drifts()).cwiseMin(from.spread.cwiseAbs2());
  from.drifts().setZero();
  std::vector<Term> more = terms;
  Term& term = more.emplace_back(lead.term);
  for (double& value : term.values) value *= share;
  if (term.form == Form::delay) from.delay = std::max(from.delay + term.values[0] / kSmall, 0.0);
  return {*root_, std::move(more), from, true};
}

Account Account::retimed_by(Term term) const {
  const double steps = terms.back().size;
  Hypothesis from = at;
  if (terms.back().form == Form::delay) from.delay -= steps;
  if (term.form == Form::delay) from.delay += steps;
  term.values = {kSmall * steps};
  std::vector<Term> other = terms;
  other.back() = term;
  return {*root_, std::move(other), loosened(from), true};
}

Account Account::without(std::size_t term) const {
  std::vector<Term> fewer = terms;
  fewer.erase(fewer.begin() + static_cast<std::ptrdiff_t>(term));
  return {*root_, std::move(fewer), loosened(at)};
}

/// A compass search, since the cost has a kink there.
void Account::time_change() {
  const double sample = 2.0 / root_->samples.size();
  const auto cost_at = [&](double clock) {
    std::vector<Term> moved = terms;
    moved.back().centre = clock;
    Posed posed = pose(*root_, moved, at);
    return posed.experiment.cost_of(posed.start);
  };
  double& clock = terms.back().centre;
  double least = cost_at(clock);
  for (double step = terms.back().width; step > sample / 2;) {
    const double before = least;
    for (const double tried : {clock - step, clock + step}) {
      if (least < before || std::abs(tried) >= 1) continue;
      if (const double cost = cost_at(tried); cost < least - 1)
        std::tie(least, clock) = std::pair(cost, tried);
    }
    if (least == before) step /= 2;
  }
}

/// The filter's cost holds the price of each parameter, but not that of a delay or of a drifting
/// load.
double Account::cost() const {
  double sum = fit.follows_readings() && std::isfinite(fit.cost) ? fit.settled_cost : HUGE_VAL;
  if (!fit.loaded.empty()) sum += kFindingEvidence;
  for (const Term& term : terms) {
    sum += term.rarity;
    if (term.form == Form::delay || term.form == Form::smooth_input)
      sum += std::log1p(std::pow(fit.delay_error.value_or(1), -2));
  }
  return sum;
}

Posterior Account::estimates() const {
  Model model = experiment_.dynamics.model();
  try_parameters(model, fit.at.theta);
  Posterior result = posterior(model, fit.information / fit.whiteness.inflation, experiment_.prior);
  result.estimates.resize(at.theta.size());
  result.correlations.clear();
  return result;
}

Fit Account::own_fit() const {
  Fit own = fit;
  own.at = at;
  std::erase_if(own.loaded, [&](const auto& load) { return load.first >= at.spread.size(); });
  return own;
}

}  // namespace flexplore::detail
