#include "dynamics/delay_search.hpp"

#include <algorithm>
#include <cmath>

namespace flexplore::detail {
namespace {

constexpr double kLeastFreedom = 6;
/// Twice the log-likelihood ratio that a jump needs. Chance does not reach it among 64 steps.
constexpr double kEvidenceForJump = 30;
/// A delay that is known worse than this, in steps, stays where it is.
constexpr double kMostDeviation = 0.3;
/// Residuals below this share of the rates' squares are the integrator's own.
constexpr double kLeastMisfit = 1e-13;
constexpr double kJustBelow = 1e-2;
constexpr int kSettlingRounds = 4;

}  // namespace

DelaySearch::DelaySearch(const Dynamics& dynamics, int most_rows)
    : d_(dynamics.model().states()),
      m_(dynamics.model().inputs()),
      used_(most_rows),
      residuals_(most_rows),
      slope_(most_rows),
      predicted_(most_rows, d_),
      slopes_(most_rows, d_),
      basis_(most_rows, d_ + 2 * m_ + 3) {}

void DelaySearch::project(VectorOut values) const {
  for (Eigen::Index j = 0; j < size_; ++j) {
    const auto unit = basis_.col(j).head(rows_);
    values -= unit.dot(values) * unit;
  }
}

template <class Values>
void DelaySearch::extend_basis(const Values& values) {
  auto unit = basis_.col(size_).head(rows_);
  unit = (used_.head(rows_).array() > 0).select(values, 0);
  const double before = unit.norm();
  project(unit);
  if (const double left = unit.norm(); left > 1e-7 * before) {
    unit /= left;
    ++size_;
  }
}

bool DelaySearch::select_rows(Dynamics& dynamics, const Data& data) {
  rows_ = data.points.rows();
  const auto needed = static_cast<double>(basis_.cols()) + kLeastFreedom;
  if (static_cast<double>(rows_) < needed) return false;
  dynamics.predict(data.points, predicted_.topRows(rows_), data.durations);
  for (Eigen::Index i = 0; i < rows_; ++i) {
    used_[i] = dynamics.pairing().covers(data.points.row(i)) && predicted_.row(i).allFinite();
  }
  freedom_ = used_.head(rows_).sum() - static_cast<double>(basis_.cols());
  size_ = 0;
  extend_basis(used_.head(rows_));
  for (int k = 0; k < d_; ++k) extend_basis(data.points.col(k));
  shared_size_ = size_;
  return freedom_ >= kLeastFreedom;
}

DelaySearch::Trial DelaySearch::examine(Dynamics& dynamics, const Data& data) {
  const Pairing& pairing = dynamics.pairing();
  const auto predicted = predicted_.topRows(rows_);
  dynamics.delay_slopes(data.points, predicted, slopes_.topRows(rows_), data.durations);
  const auto late = data.points.middleCols(pairing.column_of(pairing.lag(), d_, m_), m_);
  const auto early = data.points.middleCols(pairing.column_of(pairing.lag() + 1, d_, m_), m_);
  const auto used = used_.head(rows_).array() > 0;
  auto residuals = residuals_.head(rows_);
  auto slope = slope_.head(rows_);

  double misfit = 0, pull = 0, precision = 0;
  for (int k = 0; k < d_; ++k) {
    size_ = shared_size_;
    extend_basis(predicted.col(k));
    for (int j = 0; j < m_; ++j) {
      extend_basis(late.col(j) + pairing.early_share() * (early.col(j) - late.col(j)));
    }
    residuals = used.select(data.rates.col(k) - predicted.col(k), 0);
    slope = used.select(slopes_.col(k).head(rows_), 0);
    project(residuals);
    project(slope);
    const double floor = kLeastMisfit * data.rates.col(k).squaredNorm() + 1e-300;
    const double weight = 1 / (residuals.squaredNorm() + floor);
    pull += weight * residuals.dot(slope);
    precision += weight * slope.squaredNorm();

    extend_basis(slope);
    for (int j = 0; j < m_; ++j) extend_basis(early.col(j) - late.col(j));
    project(residuals);
    misfit += std::log(residuals.squaredNorm() + floor);
  }

  const double deviation = 1 / std::sqrt(freedom_ * precision);
  if (!std::isfinite(misfit + pull + precision)) return {pairing.delay, HUGE_VAL, HUGE_VAL};
  const double moved = pairing.delay + (deviation < kMostDeviation ? pull / precision : 0);
  const double lag = pairing.lag();
  return {std::clamp(moved, lag, std::min<double>(lag + 1, pairing.longest())), misfit, deviation};
}

double DelaySearch::improve(Dynamics& dynamics, const Data& data, std::int64_t turn, int rivals) {
  if (!select_rows(dynamics, data)) return HUGE_VAL;
  const Pairing start = dynamics.pairing();
  Trial best = examine(dynamics, data);
  best.misfit -= kEvidenceForJump / freedom_;
  const auto challenge = [&](double delay) {
    if (delay < start.first || delay > start.longest() || std::floor(delay) == start.lag()) return;
    dynamics.set_delay(delay);
    dynamics.predict(data.points, predicted_.topRows(rows_), data.durations);
    if (const Trial rival = examine(dynamics, data); rival.misfit < best.misfit) best = rival;
  };
  challenge(start.early_share() < 0.5 ? start.lag() - kJustBelow : start.lag() + 1);
  const int steps = start.longest() - start.first;
  for (int i = 0; i < std::min(rivals, steps); ++i) {
    challenge(start.first + static_cast<double>((turn % steps * rivals + i) % steps) + 0.5);
  }
  dynamics.set_delay(best.delay);
  return best.deviation;
}

double DelaySearch::settle(Dynamics& dynamics, const Data& data) {
  double deviation = improve(dynamics, data, 0, dynamics.pairing().count);
  for (int round = 0; round < kSettlingRounds; ++round) deviation = improve(dynamics, data, 0, 0);
  return deviation;
}

}  // namespace flexplore::detail
