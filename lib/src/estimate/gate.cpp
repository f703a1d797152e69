#include "estimate/gate.hpp"

#include <algorithm>
#include <cmath>

namespace flexplore::detail {
namespace {

constexpr double kLargest = 1e15;
// An entry is wild at this many times its own level, once it has a history.
constexpr double kOwnRatio = 10;
constexpr double kHistory = 20;
// Until then, it is held against the peak of all entries.
constexpr double kCommonRatio = 1e4;
// Right after a wild sample, only familiar sizes pass, which keeps out the rest of a burst.
constexpr double kWaryRatio = 1.5;
constexpr int kBurst = 4;  // the transitions that three bad readings spoil
constexpr int kLongestStreak = 1000;

}  // namespace

Gate::Gate(int entries) : peak_(Vector::Zero(entries)), level_(peak_), seen_(peak_) {}

bool Gate::is_absurd(VectorIn values) { return !(values.array().abs() <= kLargest).all(); }

bool Gate::may_be_burst() const { return streak_ < kBurst - 1; }

bool Gate::passes(Eigen::Index first, VectorIn values) const {
  const double patience = streak_ > kBurst ? std::ldexp(1, streak_ - kBurst) : 1;
  const double own_ratio = streak_ == 0 ? kOwnRatio : kWaryRatio;
  const auto early_limit = [&] {
    const double common = peak_.maxCoeff();
    return common > 0 ? kCommonRatio * common : kLargest;
  };
  double early = 0;
  for (Eigen::Index i = first; i < first + values.size(); ++i) {
    if (seen_[i] < kHistory && early == 0) early = early_limit();
    const double limit = seen_[i] >= kHistory ? own_ratio * level_[i] : early;
    if (!(std::abs(values[i - first]) <= std::min(patience * limit, kLargest))) return false;
  }
  return true;
}

void Gate::accept(VectorIn sample) {
  // A level at most doubles in a step, and sinks back, so that spikes which pass cannot open the
  // gate wider and wider.
  for (Eigen::Index i = 0; i < sample.size(); ++i) {
    const double size = std::abs(sample[i]);
    const bool trusted = seen_[i] < kHistory || streak_ > kBurst;
    level_[i] = std::max(
        {trusted ? size : std::min(size, 2 * level_[i]), 0.999 * level_[i], 0.01 * peak_[i]});
    peak_[i] = std::max(peak_[i], level_[i]);
    if (size > 0) seen_[i] = std::min(seen_[i] + 1, kHistory);
  }
  streak_ = 0;
}

void Gate::drop(bool absurd) {
  if (!absurd || may_be_burst()) streak_ = std::min(streak_ + 1, kLongestStreak);
}

void Gate::serialize(Archive& archive) {
  archive.numbers(peak_);
  archive.numbers(level_);
  archive.numbers(seen_);
  archive.integer(streak_, 0, kLongestStreak);
}

}  // namespace flexplore::detail
