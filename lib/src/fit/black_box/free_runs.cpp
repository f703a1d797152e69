#include "fit/black_box/free_runs.hpp"

#include <algorithm>
#include <utility>

#include "estimate/model_checks.hpp"
#include "fit/black_box/linear_fit.hpp"

namespace flexplore::detail::black_box {
namespace {

/// A free run follows the log while its error is below this share of the spread.
constexpr double kFollowingError = 0.5;
/// Windows grow by the first factor, for as long as that makes the errors grow by the second.
constexpr int kWindowRatio = 4;
constexpr double kRemembering = 1.2;
constexpr int kFeedbackLags = 10;
/// Chance reaches this many deviations once in 16,000 tries.
constexpr double kFeedbackDeviations = 4;

/// Whether some input changes with the innovations before it.
bool shows_feedback(const Record& record, const Predictor& predictor) {
  const int count = record.samples.size(), d = record.network.states(), m = record.network.inputs();
  const Matrix errors = predictor.innovations.array().isNaN().select(0, predictor.innovations);
  const auto input = [&](int t) {
    return record.delay_line.last_input(record.samples[t].point, d, m);
  };
  Matrix changes = Matrix::Zero(m, count);
  for (int t = 1; t < count; ++t) {
    if (!record.samples[t].is_jump()) changes.col(t) = input(t) - input(t - 1);
  }
  for (int lag = 1; lag < std::min(kFeedbackLags + record.delay_line.depth(), count); ++lag) {
    const auto earlier = errors.leftCols(count - lag);
    const auto later = changes.rightCols(count - lag);
    const Matrix products = earlier.lazyProduct(later.transpose());
    const Matrix variances = earlier.cwiseAbs2().lazyProduct(later.cwiseAbs2().transpose());
    if ((products.array().abs() > kFeedbackDeviations * variances.array().sqrt()).any())
      return true;
  }
  return false;
}

}  // namespace

int Horizons::longest_in(const Record& record) const {
  return longest.value_or(std::ranges::max(record.windows, {}, &Window::steps).steps);
}

int reach_of(const Record& record, const Predictor& predictor, const Horizons& horizons) {
  const int longest = horizons.longest_in(record), shortest = std::min(horizons.shortest, longest);
  if (horizons.is_given) return longest;
  const auto error_over = [&](int steps) {
    return free_run_error(record, cut(record.windows, steps), predictor);
  };
  int horizon = std::min(longest, kLongestPiece);
  const double growth = predictor.has_units(record) ? 0 : growth_of(record, predictor.theta);
  if (growth * horizon > 1) horizon = std::max(static_cast<int>(1 / growth), shortest);
  double error = error_over(horizon);
  while (!(error < kFollowingError) && horizon > shortest)
    error = error_over(horizon = std::max(horizon / kWindowRatio, shortest));
  while (horizon >= kLongestPiece && horizon < longest) {
    const int longer = horizon > longest / (kWindowRatio + 2) ? longest : kWindowRatio * horizon;
    const double before = std::exchange(error, error_over(longer));
    if (!(error < kFollowingError && error > kRemembering * before)) break;
    horizon = longer;
  }
  return horizon;
}

bool needs_noise_model(const Record& record, const Predictor& predictor) {
  return whiteness_of(predictor.innovations).is_white && shows_feedback(record, predictor);
}

Candidate fit_free_runs(const Record& record, Candidate from, const Horizons& horizons,
                        const Effort& effort) {
  for (Predictor& start : from.starts) {
    start.gain.resize(0, 0);
    start.deviations.conservativeResize(start.learned);
  }
  for (int fitted = 0; fitted < from.horizon;) {
    if (fitted > 0) from.starts.resize(1);
    improve_all(record, cut(record.windows, fitted = from.horizon), from.starts, effort);
    if (std::isfinite(from.best().cost))
      from.horizon = std::max(fitted, reach_of(record, from.best(), horizons));
  }
  return from;
}

}  // namespace flexplore::detail::black_box
