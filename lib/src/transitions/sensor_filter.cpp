#include "transitions/sensor_filter.hpp"

#include <cmath>

#include "support/angles.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

constexpr double kLargest = 1e15;
// An entry is wild at this many times its own level, once it has a history.
constexpr double kOwnRatio = 10;
constexpr double kHistory = 20;
// Until then, it is held against the peak of all entries.
constexpr double kCommonRatio = 1e4;
constexpr int kBurst = 4;  // the transitions that three bad samples spoil

}  // namespace

SensorFilter::SensorFilter(int states, int inputs, const Options& options)
    : states_(states),
      dt_(options.dt),
      angles_(options.angles),
      smoothing_(options.smoothing),
      sample_(2 * states + inputs),
      peak_(Vector::Zero(sample_.size())),
      level_(peak_),
      seen_(peak_),
      recent_(options.smoothing, states, inputs) {
  for (const int angle : angles_) require_between("an index in angles", angle, 0, states - 1);
}

SensorFilter::Verdict SensorFilter::take(VectorIn from, VectorIn input, VectorIn to) {
  sample_ << from, input, (to - from) / dt_;
  for (const int k : angles_) sample_.tail(states_)[k] = wrapped(to[k] - from[k]) / dt_;
  if (is_wild()) {
    interrupt();
    return Verdict::wild;
  }
  if (smoothing_ == 1) return Verdict::ready;
  recent_.push(point(), rate());
  if (!recent_.full()) return Verdict::waiting;
  average();
  return Verdict::ready;
}

bool SensorFilter::is_wild() {
  // Right after a wild sample, only familiar sizes pass, which keeps out the rest of a burst. What
  // lasts longer than a burst is believed more with each step.
  const double patience = std::ldexp(1, std::max(streak_ - kBurst, 0));
  const double own_ratio = streak_ == 0 ? kOwnRatio : 1.5;
  const double common = peak_.maxCoeff();
  const double early_limit = common > 0 ? kCommonRatio * common : kLargest;
  for (Eigen::Index i = 0; i < sample_.size(); ++i) {
    const double limit = seen_[i] >= kHistory ? own_ratio * level_[i] : early_limit;
    if (!(std::abs(sample_[i]) <= std::min(patience * limit, kLargest))) {
      const bool believable = std::abs(sample_[i]) <= kLargest;
      streak_ = believable ? std::min(streak_ + 1, 1000) : std::max(streak_, 1);
      return true;
    }
  }

  // A level at most doubles in a step, and sinks back, so that spikes which pass cannot open the
  // gate wider and wider.
  for (Eigen::Index i = 0; i < sample_.size(); ++i) {
    const double size = std::abs(sample_[i]);
    const bool trusted = seen_[i] < kHistory || streak_ > kBurst;
    level_[i] = std::max(
        {trusted ? size : std::min(size, 2 * level_[i]), 0.999 * level_[i], 0.01 * peak_[i]});
    peak_[i] = std::max(peak_[i], level_[i]);
    if (size > 0) seen_[i] = std::min(seen_[i] + 1, kHistory);
  }
  streak_ = 0;
  return false;
}

void SensorFilter::average() {
  // The mean rate is the difference of two states far apart, so their noise counts for less.
  const auto points = recent_.points();
  for (Eigen::Index i = 0; i < points.cols(); ++i) {
    const bool wraps = std::ranges::find(angles_, i) != angles_.end();
    const auto offsets = points.col(i).array() - sample_[i];
    sample_[i] += wraps ? offsets.unaryExpr(&wrapped).mean() : offsets.mean();
  }
  sample_.tail(states_) = recent_.rates().colwise().mean().transpose();
}

void SensorFilter::serialize(Archive& archive) {
  archive.numbers(peak_);
  archive.numbers(level_);
  archive.numbers(seen_);
  archive.integer(streak_, 0, 1000);
  recent_.serialize(archive);
}

}  // namespace flexplore::detail
