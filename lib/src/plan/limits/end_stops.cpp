#include "plan/limits/end_stops.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace flexplore::detail {
namespace {

constexpr double kNeverRead = -1e100;
/// Levels within this share of a reading's range count as one, and plans keep as far from a stop.
constexpr double kNearShare = 0.05;
constexpr double kJumpsAtStop = 2;

}  // namespace

EndStops::EndStops(std::vector<int> states)
    : states_(std::move(states)),
      furthest_(Matrix::Constant(std::ssize(states_), 2, kNeverRead)),
      levels_(furthest_),
      jumps_(Matrix::Zero(furthest_.rows(), 2)) {}

void EndStops::note(VectorIn reading, bool jumped) {
  for (Eigen::Index j = 0; j < furthest_.rows(); ++j) {
    if (!(std::abs(reading[j]) < 1e15)) continue;
    for (const int side : {0, 1}) {
      const double level = side == 0 ? reading[j] : -reading[j];
      furthest_(j, side) = std::max(furthest_(j, side), level);
      const double near = furthest_(j, side) - kNearShare * furthest_.row(j).sum();
      if (levels_(j, side) <= near) jumps_(j, side) = 0;
      if (!jumped || level <= near) continue;
      levels_(j, side) = level;
      jumps_(j, side) = std::min(jumps_(j, side) + 1, kJumpsAtStop);
    }
  }
}

void EndStops::add_violations(MatrixIn points, VectorOut sums) const {
  for (Eigen::Index j = 0; j < furthest_.rows(); ++j) {
    for (const int side : {0, 1}) {
      if (jumps_(j, side) < kJumpsAtStop) continue;
      const auto levels = (side == 0 ? 1 : -1) * points.col(states_[j]).array();
      sums.array() += ((levels - levels_(j, side)) / furthest_.row(j).sum() + kNearShare).max(0.0);
    }
  }
}

bool EndStops::is_near(VectorIn x) const {
  double sum = 0;
  add_violations(Eigen::Map<const Matrix>(x.data(), 1, x.size()), Eigen::Map<Vector>(&sum, 1));
  return sum > 0;
}

void EndStops::serialize(Archive& archive) {
  for (Matrix* values : {&furthest_, &levels_, &jumps_}) archive.numbers(*values);
}

}  // namespace flexplore::detail
