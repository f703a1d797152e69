#include "transitions/sensor_filter.hpp"

#include <cmath>
#include <numbers>

#include "support/require.hpp"

namespace flexplore::detail {
namespace {

constexpr double kLargest = 1e15;
// An entry is wild at this many times its own peak, once it has a history.
constexpr double kOwnRatio = 10;
constexpr double kHistory = 20;
// Until then, it is held against the peak of all entries.
constexpr double kCommonRatio = 1e4;

double wrapped(double angle) { return std::remainder(angle, 2 * std::numbers::pi); }

}  // namespace

SensorFilter::SensorFilter(int states, int inputs, const Options& options)
    : states_(states),
      dt_(options.dt),
      angles_(options.angles),
      smoothing_(options.smoothing),
      sample_(2 * states + inputs),
      peak_(Vector::Zero(sample_.size())),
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
  // A spike spoils two transitions. What lasts longer is believed more with each step.
  const double patience = streak_ < 2 ? 1 : std::ldexp(1, streak_ - 1);
  const double common = peak_.maxCoeff();
  const double early_limit = common > 0 ? kCommonRatio * common : kLargest;
  for (Eigen::Index i = 0; i < sample_.size(); ++i) {
    const double limit = seen_[i] >= kHistory ? kOwnRatio * peak_[i] : early_limit;
    if (!(std::abs(sample_[i]) <= std::min(patience * limit, kLargest))) {
      if (std::abs(sample_[i]) <= kLargest) streak_ = std::min(streak_ + 1, 1000);
      return true;
    }
  }
  streak_ = 0;
  // After a leap, as when a machine wakes from rest, the history starts again.
  seen_ = (sample_.array().abs() > kOwnRatio * peak_.array()).select(0, seen_);
  seen_ = (sample_.array() != 0).select(seen_.array() + 1, seen_);
  peak_ = peak_.cwiseMax(sample_.cwiseAbs());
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
  archive.numbers(seen_);
  archive.integer(streak_, 0, 1000);
  recent_.serialize(archive);
}

}  // namespace flexplore::detail
