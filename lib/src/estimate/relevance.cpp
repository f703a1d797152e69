#include "estimate/relevance.hpp"

#include <algorithm>
#include <cmath>

namespace flexplore::detail {
namespace {

/// The posterior is linearised, so a deviation changes by at most this factor at once.
constexpr double kMostDeviationChange = 3;
/// In standardised variables. A weight below the first does nothing in the longest log.
constexpr double kLeastWeightDeviation = 1e-7, kMostWeightDeviation = 1e3;

}  // namespace

Relevance::Relevance(const StateSpace& network, int count, int more) : groups_(count, -1) {
  using enum StateSpace::Part;
  int next = 0;
  for (const StateSpace::Part part : {kLinear, kHidden, kHiddenBias, kOut}) {
    const auto [name, rows, columns, is_matrix] = network.shape(part);
    for (int i = 0; i < rows * columns && network.offset(part) < count; ++i)
      groups_[network.offset(part) + i] = next + (part == kOut ? i / columns : i % columns);
    next += part == kOut ? rows : columns;
  }
  groups_.resize(count + more, next);
  squares_ = determined_ = Vector::Zero(next + 1);
}

void Relevance::update(VectorIn distances, VectorIn variances, VectorOut deviations) {
  squares_.setZero();
  determined_.setZero();
  for (Eigen::Index i = 0; i < std::ssize(groups_); ++i) {
    // A value that is held has no variance, and says nothing.
    if (groups_[i] < 0 || variances[i] == 0) continue;
    squares_[groups_[i]] += distances[i] * distances[i];
    determined_[groups_[i]] += std::max(1 - variances[i] / (deviations[i] * deviations[i]), 0.0);
  }
  for (Eigen::Index i = 0; i < std::ssize(groups_); ++i) {
    const int group = groups_[i];
    if (group < 0 || !(determined_[group] > 1e-6)) continue;
    const double wanted =
        std::clamp(std::sqrt(squares_[group] / determined_[group]),
                   deviations[i] / kMostDeviationChange, deviations[i] * kMostDeviationChange);
    deviations[i] = std::clamp(wanted, kLeastWeightDeviation, kMostWeightDeviation);
  }
}

}  // namespace flexplore::detail
