#include "plant/parameter_bounds.hpp"

#include <algorithm>
#include <cmath>

#include "model/parameter_names.hpp"
#include "model/state.hpp"
#include "model/state_space.hpp"
#include "robot/robot.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"

namespace flexplore::detail {
namespace {

constexpr int kProjectionSweeps = 20;

}  // namespace

ParameterBounds::ParameterBounds(const Model& model, const std::vector<Bound>& bounds)
    : low_(Vector::Constant(model.parameter_count(), -HUGE_VAL)),
      high_(-low_),
      pushes_(low_.size()),
      column_(low_.size()) {
  if (const auto& robot = state_of(model).robot) {
    for (int i = 0; i < robot->lowest.size(); ++i) {
      low_[i] = robot->lowest[i];
      if (low_[i] > -HUGE_VAL) bounded_.push_back(i);
    }
  }
  for (const Bound& bound : bounds) {
    for (const int i : parameters_named(model, "bounds", {bound.name})) {
      if (low_[i] == -HUGE_VAL && high_[i] == HUGE_VAL) bounded_.push_back(i);
      low_[i] = std::max(low_[i], bound.low);
      high_[i] = std::min(high_[i], bound.high);
      require(low_[i] <= high_[i], "the bounds given for {} contradict each other",
              model.parameter_name(i));
      require(low_[i] < 1e29 && high_[i] > -1e29, "the bounds of {} allow only values beyond 1e29",
              model.parameter_name(i));
    }
  }
}

void ParameterBounds::append(double low, double high) {
  const Eigen::Index index = low_.size();
  for (Vector* part : {&low_, &high_, &pushes_, &column_}) part->conservativeResize(index + 1);
  low_[index] = low;
  high_[index] = high;
  bounded_.push_back(static_cast<int>(index));
}

std::vector<int> ParameterBounds::fixed(const Model& model) const {
  const auto network = StateSpace::of(model);
  std::vector<int> indices;
  for (int i = 0; i < low_.size(); ++i) {
    const bool is_scale = network && i >= network->offset(StateSpace::kOffset);
    if (is_scale || low_[i] == high_[i]) indices.push_back(i);
  }
  return indices;
}

bool ParameterBounds::contain(VectorIn theta) const {
  return std::ranges::all_of(bounded_,
                             [&](int i) { return theta[i] >= low_[i] && theta[i] <= high_[i]; });
}

/// Hildreth's method: each bound in turn takes back its push, and pushes as much as it must.
void ParameterBounds::project_by(VectorOut theta, const std::function<void(Vector&)>& solve) {
  if (contain(theta)) return;
  pushes_.setZero();
  for (int sweep = 0, moved = 2; sweep < kProjectionSweeps && moved > 0; ++sweep) {
    moved = 0;
    for (const int i : bounded_) {
      if (pushes_[i] == 0 && theta[i] >= low_[i] && theta[i] <= high_[i]) continue;
      column_ = Vector::Unit(column_.size(), i);
      solve(column_);
      const double unpushed = theta[i] - pushes_[i];
      const double wanted = std::clamp(unpushed, low_[i], high_[i]);
      if (wanted == theta[i] || !(column_[i] > 0)) continue;
      theta += (wanted - theta[i]) / column_[i] * column_;
      theta[i] = wanted;
      pushes_[i] = wanted - unpushed;
      ++moved;
    }
  }
  clamp(theta);
}

void ParameterBounds::warn(const Model& model, std::vector<std::string>& warnings) const {
  std::string names;
  for (const int i : bounded_) {
    const double value = model.parameters()[i];
    if (low_[i] == high_[i] || (value != low_[i] && value != high_[i]) ||
        model.role(i) == Role::weight)
      continue;
    names += fmt::format("{}{} ({})", names.empty() ? "" : ", ", model.parameter_name(i), value);
  }
  if (names.empty()) return;
  warnings.push_back(fmt::format(
      "the data press {} against {}, so the values are not those that suit the data best", names,
      option("bounds")));
}

}  // namespace flexplore::detail
