#include "plan/safety/region.hpp"

#include <algorithm>
#include <cmath>

#include "plan/limits/input_limits.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

/// In rooms.
constexpr double kLeastMargin = 0.1;
/// The part in use goes this share of the way from where the plant has been to the bound. So a
/// forecast of the new part may be wrong by a factor of four.
constexpr double kGrowth = 0.25;
/// An overshoot widens the margin for about so many steps.
constexpr double kOvershootSteps = 500;

}  // namespace

Region::Region(const Limits& limits, int states) {
  const Vector min = limit_values("state_min", limits.state_min, states, -HUGE_VAL);
  const Vector max = limit_values("state_max", limits.state_max, states, HUGE_VAL);
  for (int k = 0; k < states; ++k) {
    require(min[k] < max[k], "state_min[{0}] is {1}, not below state_max[{0}], {2}", k, min[k],
            max[k]);
    if (std::isfinite(min[k]) || std::isfinite(max[k])) states_.push_back(k);
  }
  min_ = min(states_);
  max_ = max(states_);
  start_ = lowest_ = highest_ = overshoot_ = doubts_ = room_ = margin_ = low_ = high_ =
      Vector::Zero(size());
  grow();
}

void Region::begin(VectorIn values) {
  start_ = lowest_ = highest_ = values;
  overshoot_.setZero();
  grow();
}

double Region::home(int k) const {
  return std::min(std::max(start_[k], min_[k] + room_[k] / 4), max_[k] - room_[k] / 4);
}

void Region::observe(VectorIn values, VectorIn doubts) {
  for (int k = 0; k < size(); ++k) {
    // A plant that began outside has not overshot.
    const double beyond = std::max(std::min(floor(k), start_[k]) - values[k],
                                   values[k] - std::max(ceiling(k), start_[k]));
    overshoot_[k] = std::max((1 - 1 / kOvershootSteps) * overshoot_[k], std::min(beyond, room_[k]));
    // A spike takes it one notch further, and no more.
    lowest_[k] = std::min(lowest_[k], std::max(values[k], low_[k]));
    highest_[k] = std::max(highest_[k], std::min(values[k], high_[k]));
    doubts_[k] = std::fmin(doubts[states_[k]], room_[k]);
  }
  grow();
}

void Region::grow() {
  for (int k = 0; k < size(); ++k) {
    const double bound = std::isfinite(min_[k]) ? min_[k] : max_[k];
    room_[k] = std::isfinite(max_[k] - min_[k])
                   ? (max_[k] - min_[k]) / 2
                   : std::max({std::abs(start_[k] - bound), (highest_[k] - lowest_[k]) / 4, 1e-15});
    margin_[k] = std::fmin(doubts_[k] + overshoot_[k] + kLeastMargin * room_[k], room_[k] / 2);
    const double middle = home(k);
    const auto reach = [&](double seen, double limit) {
      seen = std::max(seen, 0.0);
      const double step = kGrowth * std::min(limit - seen, 2 * room_[k]);
      return std::max(std::min(seen + step, limit - std::min(margin_[k], limit / 2)), 0.0);
    };
    low_[k] = middle - reach(middle - lowest_[k], middle - min_[k]);
    high_[k] = middle + reach(highest_[k] - middle, max_[k] - middle);
  }
}

double Region::towards_middle(int k, double value) const {
  const double middle = std::isfinite(min_[k]) ? min_[k] + room_[k] : max_[k] - room_[k];
  return std::clamp(value, std::min(home(k), middle), std::max(home(k), middle));
}

double Region::clearance(VectorIn lowest, VectorIn highest) const {
  return ((lowest - min_).cwiseMin(max_ - highest).array() / room_.array()).minCoeff();
}

bool Region::is_halfway_out(VectorIn values) const {
  for (int k = 0; k < size(); ++k) {
    if (2 * values[k] < home(k) + min_[k] || 2 * values[k] > home(k) + max_[k]) return true;
  }
  return false;
}

void Region::add_violations(MatrixIn points, VectorOut sums) const {
  for (int k = 0; k < size(); ++k) {
    for (Eigen::Index c = 0; c < points.rows(); ++c) {
      const double value = points(c, states_[k]);
      const double excess = (std::max(min_[k] - value, value - max_[k]) + margin_[k]) / room_[k];
      sums[c] += !std::isfinite(value) ? HUGE_VAL : excess > 0 ? excess * (1 + excess) : 0;
    }
  }
}

void Region::add_excesses(MatrixIn points, VectorOut sums) const {
  for (int k = 0; k < size(); ++k) {
    const auto values = points.col(states_[k]).array();
    sums.array() += (min_[k] - values).max(values - max_[k]).max(0.0) / room_[k];
  }
}

void Region::serialize(Archive& archive) {
  for (Vector* part : {&start_, &lowest_, &highest_, &overshoot_, &doubts_}) archive.numbers(*part);
  grow();
}

}  // namespace flexplore::detail
