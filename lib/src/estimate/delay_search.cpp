#include "estimate/delay_search.hpp"

#include <algorithm>
#include <cmath>

#include "estimate/evidence.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

constexpr double kLeastFreedom = 6;
/// A delay that is known worse than this, in steps, moves only if it is clearly wrong.
constexpr double kMostDeviation = 0.3;
/// A move within this many standard errors may be noise.
constexpr double kDeviationsOfNoise = 3;
/// Residuals below this share of the rates' squares are the integrator's own.
constexpr double kLeastMisfit = 1e-13;
constexpr double kJustBelow = 1e-2;
constexpr int kSearchRounds = 4;
/// For a larger model, only a change of each output's scale stands for its weights.
constexpr int kMostProjectedParameters = 32;

// In a control step, a pass over the data evaluates f at about this many points.
constexpr Index kEvaluationsInPass = 6000;
constexpr Index kLeastRowsInPass = 40;
constexpr int kMostRivalsInStep = 32;

}  // namespace

void DelaySearch::Span::project(VectorOut values) const {
  for (Index j = 0; j < size; ++j) {
    const auto unit = columns_.col(j).head(rows_);
    values -= unit.dot(values) * unit;
  }
}

void DelaySearch::Span::extend() {
  const double before = next().norm();
  project(next());
  if (const double left = next().norm(); left > 1e-7 * before) {
    next() /= left;
    ++size;
  }
}

DelaySearch::DelaySearch(const Dynamics& dynamics, int most_rows)
    : d_(dynamics.model().states()),
      m_(dynamics.model().inputs()),
      small_(dynamics.model().parameter_count() <= kMostProjectedParameters),
      used_(most_rows),
      weights_(d_),
      residuals_(most_rows * d_),
      slope_(residuals_.size()),
      predicted_(most_rows, d_),
      slopes_(most_rows, d_),
      // A later call may bring another integrator, which has up to d features for each row.
      features_(small_ ? dynamics.model().parameter_count() : 0, most_rows * d_),
      regressors_(most_rows, d_ + 2 * m_ + 2),
      reach_(residuals_.size(), small_ ? features_.rows() : d_) {}

double DelaySearch::select_rows(Dynamics& dynamics, const Data& data) {
  rows_ = data.points.rows();
  dynamics.predict(data.points, predicted_.topRows(rows_), data.durations);
  for (Index i = 0; i < rows_; ++i) {
    used_[i] = dynamics.delay_line().covers(data.points.row(i)) && predicted_.row(i).allFinite();
  }
  return used_.head(rows_).sum();
}

/// The regression is on the state, the predicted rate and the two inputs that would act. It finds
/// their effect even if the model has lost it.
double DelaySearch::misfit(const DelayLine& delay_line, const Data& data) {
  const auto used = used_.head(rows_).array() > 0;
  const auto add = [&](const auto& values) {
    regressors_.next() = used.select(values, 0);
    regressors_.extend();
  };
  regressors_.reset(rows_);
  add(used_.head(rows_));
  for (int k = 0; k < d_; ++k) add(data.points.col(k));
  for (int j = 0; j < 2 * m_; ++j)
    add(data.points.col(delay_line.column_of(delay_line.lag(), d_, m_) + j));
  const Index shared = regressors_.size;
  auto residuals = residuals_.head(rows_);
  double sum = 0;
  for (int k = 0; k < d_; ++k) {
    regressors_.size = shared;
    add(predicted_.col(k).head(rows_));
    residuals = used.select(data.rates.col(k) - predicted_.col(k).head(rows_), 0);
    regressors_.project(residuals);
    sum +=
        std::log(residuals.squaredNorm() + kLeastMisfit * data.rates.col(k).squaredNorm() + 1e-300);
  }
  return sum;
}

void DelaySearch::jump(Dynamics& dynamics, const Data& data, std::int64_t turn, int rivals) {
  const double freedom = select_rows(dynamics, data) - (d_ + 2 * m_ + 2);
  if (freedom < kLeastFreedom) return;
  const DelayLine start = dynamics.delay_line();
  double best = start.delay;
  double least = misfit(start, data) - kEvidence / freedom;
  const auto challenge = [&](double delay) {
    if (delay < start.first || delay > start.longest() || std::floor(delay) == start.lag()) return;
    dynamics.set_delay(delay);
    dynamics.predict(data.points, predicted_.topRows(rows_), data.durations);
    if (const double rival = misfit(dynamics.delay_line(), data); rival < least) {
      least = rival;
      best = delay;
    }
  };
  challenge(start.early_share() < 0.5 ? start.lag() - kJustBelow : start.lag() + 1);
  const int steps = start.longest() - start.first;
  for (int i = 0; i < std::min(rivals, steps); ++i) {
    challenge(start.first + static_cast<double>((turn % steps * rivals + i) % steps) + 0.5);
  }
  dynamics.set_delay(best);
}

template <class Values>
void DelaySearch::stack(const Values& values, VectorOut to) const {
  for (int k = 0; k < d_; ++k) {
    to.segment(k * rows_, rows_) =
        (used_.head(rows_).array() > 0).select(weights_[k] * values.col(k).head(rows_), 0);
  }
}

double DelaySearch::refine(Dynamics& dynamics, const Data& data, double caution) {
  const double count = select_rows(dynamics, data);
  const auto predicted = predicted_.topRows(rows_);
  auto residuals = residuals_.head(rows_ * d_);
  auto slope = slope_.head(rows_ * d_);
  weights_.setOnes();
  stack(data.rates - predicted, residuals);
  for (int k = 0; k < d_; ++k) {
    weights_[k] = 1 / std::sqrt(residuals.segment(k * rows_, rows_).squaredNorm() +
                                kLeastMisfit * data.rates.col(k).squaredNorm() + 1e-200);
  }
  stack(data.rates - predicted, residuals);
  dynamics.delay_slopes(data.points, predicted, slopes_.topRows(rows_), data.durations);
  stack(slopes_, slope);

  // What a change of the weights could do to the residuals.
  const int width = dynamics.feature_width();
  reach_.reset(rows_ * d_);
  if (small_) dynamics.features(data.points, features_.leftCols(rows_ * width), data.durations);
  for (const Sparsity::Block& block : dynamics.sparsity().blocks) {
    for (const int i : small_ ? block.parameters : block.outputs) {
      slopes_.setZero();
      for (int c = 0; c < std::ssize(block.outputs) && small_; ++c) {
        for (Index t = 0; t < rows_; ++t)
          slopes_(t, block.outputs[c]) = features_(i, t * width + c);
      }
      if (!small_) slopes_.col(i).head(rows_) = predicted.col(i);
      stack(slopes_, reach_.next());
      reach_.extend();
    }
  }
  reach_.project(slope);

  const double freedom = count - static_cast<double>(reach_.size) - 1;
  const double precision = slope.squaredNorm();
  const double move = slope.dot(residuals) / precision;
  if (freedom < kLeastFreedom || !std::isfinite(move)) return HUGE_VAL;
  const double deviation = 1 / std::sqrt(freedom * precision);
  // A wrong delay shrinks the learned gain, and so hides itself behind a large deviation.
  const bool significant = std::abs(move) >= kDeviationsOfNoise * deviation;
  if (significant || deviation < kMostDeviation) {
    const DelayLine& now = dynamics.delay_line();
    const double share = significant ? 1 : caution;
    dynamics.set_delay(std::clamp<double>(now.delay + share * move, now.lag(),
                                          std::min(now.lag() + 1, now.longest())));
  }
  return deviation;
}

double DelaySearch::search(Dynamics& dynamics, const Data& data) {
  jump(dynamics, data, 0, dynamics.delay_line().count);
  double deviation = HUGE_VAL;
  for (int round = 0; round < kSearchRounds; ++round) {
    if (round == kSearchRounds / 2) jump(dynamics, data, 0, 0);
    deviation = refine(dynamics, data);
  }
  return deviation;
}

void DelaySearch::keep_up(Dynamics& dynamics, const Data& data, std::int64_t step) {
  const Index all = data.points.rows();
  const Index affordable = std::max(kLeastRowsInPass, kEvaluationsInPass / dynamics.effort());
  const Index rows = std::min(all, affordable);
  const Index first = step / 2 % all * rows % (all - rows + 1);
  const Data part{data.points.middleRows(first, rows), data.rates.middleRows(first, rows)};
  if (step % 2 == 0) {
    // Cautious moves average the parts of the data.
    refine(dynamics, part, static_cast<double>(rows) / static_cast<double>(all));
  } else {
    // While there are few transitions, the same work tries more delays.
    const Index rivals = 4 * std::min(affordable, used_.size()) / rows;
    jump(dynamics, part, step / 2, static_cast<int>(std::min<Index>(rivals, kMostRivalsInStep)));
  }
}

}  // namespace flexplore::detail
