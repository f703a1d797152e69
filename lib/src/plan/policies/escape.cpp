#include "plan/policies/escape.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace flexplore::detail {
namespace {

/// The gate rejects up to three readings as a burst of spikes, which is no block.
constexpr double kLeastBlock = 4;
/// A way out of a block goes on for this many steps for each that was lost.
constexpr double kFreeForBlocked = 2;
/// An input stays put while it is within one of this many parts of its range.
constexpr double kCells = 5;
constexpr double kHoldShareOfRun = 1.0 / 6, kShortestHoldLimit = 64, kLongestHoldLimit = 2000;
/// The hold may have been right for a slow plant, so its end disturbs it for only this share.
constexpr double kAwayShareOfHold = 0.25;

}  // namespace

Escape::Escape(const InputLimits& limits)
    : limits_(limits),
      way_(Vector::Zero(limits.rest().size())),
      left_(way_),
      cells_(Matrix::Zero(way_.size(), 2)),
      stays_(cells_),
      overdue_(way_),
      middle_(way_),
      extreme_(way_) {}

double Escape::ramp(Eigen::Index j) const { return 2 * limits_.amplitude()[j] / limits_.rate()[j]; }

void Escape::steer(const Situation& now, Generator& generator, VectorOut u) {
  limits_.middle(middle_);
  left_ = (left_.array() - 1).max(0.0);
  leave_holds(now);
  leave_block(now, generator);
  if (left_.maxCoeff() == 0) return;
  extreme_ = (left_.array() > 0).select(way_, 0);
  limits_.extend(extreme_);
  u = (left_.array() > 0).select(middle_ + force_ * (extreme_ - middle_), u);
}

void Escape::leave_block(const Situation& now, Generator& generator) {
  blocked_ = now.blocked ? blocked_ + 1 : 0;
  if (blocked_ == 1 && left_.maxCoeff() > 0) {
    // The escape itself has led to the stop on the other side.
    force_ /= 2;
    left_.setZero();
  }
  // One jump at a known stop may be a bounce, but a second is not.
  if (now.at_stop && blocked_ > 1) blocked_ = std::max(blocked_, kLeastBlock);
  if (blocked_ < kLeastBlock) {
    turn_at_ = kLeastBlock;
    return;
  }
  if (blocked_ >= turn_at_) {
    const bool has_failed = blocked_ > kLeastBlock;
    const bool turns = !has_failed || std::exchange(force_, 1) == 1;
    // Of several inputs, the opposite of all may press as hard.
    const bool guesses = has_failed && way_.size() > 1;
    double slowest = 0;
    for (Eigen::Index j = 0; j < way_.size(); ++j) {
      if (turns) way_[j] = (guesses ? generator.below(2) == 0 : now.last[j] > middle_[j]) ? -1 : 1;
      slowest = std::max(slowest, ramp(j));
    }
    // The plant's lag is unknown, so each way is tried for longer than all before it.
    turn_at_ = 3 * blocked_ + slowest + now.delay;
  }
  left_.setConstant(std::min(kFreeForBlocked * blocked_, kLongestHoldLimit));
}

void Escape::leave_holds(const Situation& now) {
  const double limit = std::clamp(kHoldShareOfRun * static_cast<double>(now.step),
                                  kShortestHoldLimit, kLongestHoldLimit);
  for (Eigen::Index j = 0; j < way_.size(); ++j) {
    const double amplitude = limits_.amplitude()[j];
    if (amplitude == 0) continue;
    const double place =
        kCells * std::clamp((now.last[j] - middle_[j]) / (2 * amplitude), -1.0, 1.0);
    for (const int grid : {0, 1}) {
      const double cell = std::floor(place + 0.25 + 0.5 * grid);
      stays_(j, grid) = cell == std::exchange(cells_(j, grid), cell) ? stays_(j, grid) + 1 : 0;
    }
    const double crossing = 1 + ramp(j) / kCells;  // the steps that it takes to leave a cell
    const double overdue = stays_.row(j).maxCoeff() - limit - crossing;
    if (overdue < 0) {
      overdue_[j] = 0;
      continue;
    }
    // If one way is not open, the other is tried.
    const double ways = std::floor(overdue_[j]++ / (crossing + 1));
    way_[j] = (place > 0) == (std::fmod(ways, 2) == 0) ? -1 : 1;
    force_ = 1;
    left_[j] = ramp(j) + kAwayShareOfHold * limit;
  }
}

void Escape::serialize(Archive& archive) {
  for (Vector* values : {&way_, &left_, &overdue_}) archive.numbers(*values);
  for (Matrix* values : {&cells_, &stays_}) archive.numbers(*values);
  for (double* value : {&blocked_, &turn_at_, &force_}) archive.number(*value);
}

}  // namespace flexplore::detail
