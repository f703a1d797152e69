#include "fit/black_box/linear_fit.hpp"

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>
#include <utility>

#include "estimate/evidence.hpp"
#include "estimate/linear_start.hpp"
#include "support/workers.hpp"

namespace flexplore::detail::black_box {
namespace {

/// Starts are compared after so many iterations.
constexpr int kTrialIterations = 12;
/// A step takes as long as so many products, besides its own.
constexpr double kStepProducts = 3000;
/// Before the evidence has spoken, a linear weight or a gain is next to free.
constexpr double kFreeDeviation = 10;
constexpr int kRiccatiSteps = 500;

/// Kalman's gain, if each state were disturbed by its usual change and read as finely.
Matrix steady_gain(const Record& record, const Vector& theta) {
  const Matrix transition = transition_of(record, theta);
  const Vector changes = (record.dt * record.network.part(theta, StateSpace::kRate)).cwiseAbs2();
  Matrix covariance = changes.asDiagonal(), gain;
  for (int step = 0; step < kRiccatiSteps; ++step) {
    Matrix seen = covariance(record.measured, record.measured);
    seen.diagonal() += changes(record.measured);
    const Matrix cross = transition * covariance(Eigen::all, record.measured);
    gain = seen.llt().solve(cross.transpose()).transpose();
    covariance = transition * covariance * transition.transpose() - gain * cross.transpose();
    covariance = Matrix(covariance + covariance.transpose()) / 2;
    covariance.diagonal() += changes;
  }
  return gain;
}

Predictor subspace_start(const Record& record, int variant) {
  LinearStart start(record.network, record.measured, record.samples.size(), variant);
  if (!start.fit(record.delay_line, record.dt, record.samples, 0)) return {};
  Predictor predictor = linear_predictor(record, start.theta());
  Matrix closed = transition_of(record, start.theta());
  closed(Eigen::all, record.measured) -= start.gain();
  if (log_radius(closed) < 0) predictor.gain = start.gain();
  return predictor;
}

}  // namespace

double products_in_step(const StateSpace& network, int learned, int sensors) {
  const double d = network.states(), n = learned + d * sensors;
  return kStepProducts + n * (n * sensors / 2 + d * d);
}

double evidence_for(const Predictor& first, const Predictor& second) {
  if (std::isinf(first.cost)) return -HUGE_VAL;
  const double memory = (first.cost < second.cost ? first : second).memory;
  return (second.cost - first.cost) / memory + second.complexity - first.complexity;
}

void put_likeliest_first(std::vector<Predictor>& predictors) {
  std::iter_swap(predictors.begin(),
                 std::ranges::min_element(predictors, [](const Predictor& a, const Predictor& b) {
                   return evidence_for(a, b) > 0;
                 }));
}

void improve_all(const Record& record, const Windows& windows, std::vector<Predictor>& starts,
                 const Effort& effort) {
  const auto improve = [&](int i, int worker) {
    Effort own = effort.on(worker);
    own.most_growth = std::max(2 * growth_of(record, starts[i].theta), 1.0 / record.samples.size());
    starts[i] = train(record, windows, starts[i], own);
  };
  // A single start has the cores to itself.
  starts.size() == 1 ? improve(0, 0)
                     : in_parallel(static_cast<int>(starts.size()), record.workers(), improve);
  put_likeliest_first(starts);
}

Predictor stable_unless_shown(const Record& record, const Windows& windows, Predictor fitted,
                              Effort effort) {
  const double most = 1 / static_cast<double>(record.samples.size());
  const double growth = std::isinf(fitted.cost) ? 0 : growth_of(record, fitted.theta);
  if (growth <= most) return fitted;
  Predictor damped = fitted;
  const int d = record.network.states();
  const Vector changes = record.dt * record.network.part(damped.theta, StateSpace::kRate);
  const Matrix loss = -std::expm1(-2 * growth) * transition_of(record, damped.theta);
  record.network.part(damped.theta, StateSpace::kLinear).leftCols(d) -=
      changes.cwiseInverse().asDiagonal() * loss;
  effort.most_growth = most;
  damped = train(record, windows, std::move(damped), effort);
  return evidence_for(fitted, damped) > kEvidence ? fitted : damped;
}

Predictor linear_predictor(const Record& record, const Vector& theta) {
  Predictor predictor{.theta = theta, .learned = record.network.offset(StateSpace::kHidden)};
  record.network.part(predictor.theta, StateSpace::kOut).setZero();
  predictor.gain = steady_gain(record, predictor.theta);
  predictor.deviations.setConstant(predictor.learned + predictor.gain.size(), kFreeDeviation);
  return predictor;
}

Predictor fit_linear(const Record& record, int starts, const Effort& effort) {
  const Windows windows = cut(record.windows, kLongestPiece);
  std::vector<Predictor> tried(starts);
  in_parallel(starts, record.workers(), [&](int variant, int worker) {
    const Predictor start = subspace_start(record, variant);
    if (start.learned == 0) return;
    Effort trial = effort.on(worker);
    trial.iterations = std::min(effort.iterations, kTrialIterations);
    tried[variant] = train(record, windows, start, trial);
  });
  put_likeliest_first(tried);
  return std::isinf(tried[0].cost) ? tried[0] : fit_linear(record, tried[0], effort);
}

Predictor fit_linear(const Record& record, const Predictor& start, const Effort& effort) {
  const Windows windows = cut(record.windows, kLongestPiece);
  return stable_unless_shown(record, windows, train(record, windows, start, effort), effort);
}

}  // namespace flexplore::detail::black_box
