#include "plan/safety/model_paths.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "model/roles.hpp"

namespace flexplore::detail {
namespace {

constexpr int kPaths = 2;
/// By this share, the second path's backup is weaker.
constexpr double kWeakening = 0.15;
/// The two models' errors are compared over about so many steps.
constexpr double kJudgedSteps = 100;
/// The user's model counts if it errs at most so many times as much, or by this share of the room.
constexpr double kMostWorse = 2, kGoodRooms = 0.03;
/// If it is so many times better, it narrows the tube by the root of its lead.
constexpr double kLeastBetter = 1.5;
/// The tube is then no wider than so many of its mean errors, whatever the linear model's draws do.
/// If one of those has run away, it has so many steps.
constexpr double kWidestErrors = 10;
constexpr int kOwnSteps = 100;

}  // namespace

ModelPaths::ModelPaths(const Planning& planning, const LinearModel& linear, const Backup& backup,
                       std::vector<int> watched, int bounded)
    : planning_(planning),
      dynamics_(planning.dynamics.coarse()),
      linear_(linear),
      backup_(backup),
      watched_(std::move(watched)),
      points_(kPaths, planning.dynamics.columns()),
      next_(kPaths, planning.dynamics.model().states()),
      memories_(kPaths, linear.size()),
      inputs_(kPaths, linear.inputs()),
      sent_(inputs_),
      checked_(Matrix::Zero(1, points_.cols())),
      own_errors_(Vector::Zero(bounded)),
      errors_(own_errors_),
      settling_(bounded),
      has_weights_(has_weights(planning.dynamics.model())) {}

void ModelPaths::begin_check(VectorIn state) {
  checked_.leftCols(state.size()) = state.transpose();
}

void ModelPaths::check(int delay, VectorIn bounded, VectorIn tube_errors, VectorIn room) {
  checked_.rightCols(inputs_.cols()) = planning_.history.applied(delay).transpose();
  dynamics_.advance(checked_, checked_.leftCols(next_.cols()));
  const bool has_failed = !(checked_.squaredNorm() < 1e100);
  if (has_failed) checked_.setZero();
  for (Eigen::Index k = 0; k < bounded.size(); ++k) {
    // One forecast that runs away must not outweigh all that follow.
    const double most = std::max(tube_errors[k], room[k]);
    const double error =
        has_failed ? most : std::min(std::abs(checked_(0, watched_[k]) - bounded[k]), most);
    own_errors_[k] += (error - own_errors_[k]) / kJudgedSteps;
    errors_[k] += (tube_errors[k] - errors_[k]) / kJudgedSteps;
  }
}

bool ModelPaths::advance(const Start& start, const Drive& drive, int step) {
  const InputLimits& limits = planning_.limits;
  const NominalLaw& law = planning_.law;
  const Eigen::Index d = next_.cols(), m = inputs_.cols();
  const int lag = std::clamp(start.delay - start.bridged, 0, linear_.plain_lags());
  linear_.age_inputs(memories_);
  for (int j = 0; j < m; ++j) memories_.col(linear_.input_head(j)) = inputs_.col(j);
  for (int path = 0; path < kPaths; ++path) {
    auto input = points_.row(path).tail(m);
    if (step < lag) {
      input = planning_.history.applied(lag - 1 - step).transpose();
      continue;
    }
    const double strength = path == 0 || step == lag ? 1 : 1 - kWeakening;
    for (int j = 0; j < m; ++j)
      input[j] = drive.resting[j] + strength * memories_(path, linear_.input_head(j) + lag);
    if (law.adds()) {
      input = law.sum(step - lag, points_.row(path), input).transpose();
      // The controller uses the rate too.
      input = input.cwiseMax(sent_.row(path) - limits.rate().transpose())
                  .cwiseMin(sent_.row(path) + limits.rate().transpose());
      sent_.row(path) = input;
    }
  }
  dynamics_.advance(points_, next_);
  if (!(next_.squaredNorm() < 1e100)) return false;
  linear_.age_outputs(memories_);
  for (int k = 0; k < linear_.outputs(); ++k)
    memories_.col(linear_.output_head(k)) += next_.col(watched_[k]) - points_.col(watched_[k]);
  points_.leftCols(d) = next_;
  return true;
}

void ModelPaths::cover(int k, int step, bool keeps_middle, Tube::Walls& walls) const {
  const auto outputs = memories_.col(linear_.output_head(k));
  double &low = walls.low(k, step), &middle = walls.middle(k, step), &high = walls.high(k, step);
  const double ratio = kLeastBetter * own_errors_[k] / errors_[k];
  double width = 0;
  if (ratio < 1) {
    width = std::min(std::sqrt(ratio) * (high - middle), kWidestErrors * own_errors_[k]);
    low = high = keeps_middle ? middle : outputs[0];
  }
  if (own_errors_[k] < errors_[k]) middle = outputs[0];
  low = std::min(low, outputs.minCoeff() - width);
  high = std::max(high, outputs.maxCoeff() + width);
}

void ModelPaths::await_rest(VectorIn room, Tube::Walls& walls) {
  bool rests = true;
  for (Eigen::Index k = 0; k < room.size(); ++k)
    rests = rests && (own_errors_[k] >= errors_[k] || settling_.rests(k, room[k]));
  if (rests) return;
  settling_.lengthen();
  const int end = std::min(settling_.end(), static_cast<int>(walls.low.cols()));
  for (; walls.steps < end; ++walls.steps) {
    for (Matrix* wall : {&walls.low, &walls.middle, &walls.high})
      wall->col(walls.steps) = wall->col(walls.steps - 1);
  }
}

void ModelPaths::amend(const Start& start, VectorIn first, const Tube& tube, const Drive& drive,
                       Tube::Walls& walls) {
  const auto counts =
      own_errors_.array() < (kMostWorse * errors_.array()).max(kGoodRooms * start.room.array()) &&
      errors_.array() > 0;
  if (!counts.any()) return;
  // A network that has forecast well can still be far off for an input of a new kind.
  const bool keeps_middle = has_weights_ && !walls.is_lost;
  if (walls.is_lost) {
    if (!(kLeastBetter * own_errors_.array() < errors_.array()).all()) return;
    walls.is_lost = false;
    walls.steps = std::min(kOwnSteps, static_cast<int>(walls.low.cols()));
    walls.high.leftCols(walls.steps).colwise() = start.room;
    walls.low.leftCols(walls.steps) = -walls.high.leftCols(walls.steps);
    walls.middle.leftCols(walls.steps).setZero();
  }
  points_.leftCols(next_.cols()).rowwise() = start.state.transpose();
  for (int t = 1; t <= std::min(start.bridged, start.delay); ++t) {
    points_.rightCols(inputs_.cols()).rowwise() =
        planning_.history.applied(start.delay - t).transpose();
    dynamics_.advance(points_, points_.leftCols(next_.cols()));
  }
  memories_.rowwise() = tube.arrived_memory();
  inputs_.rowwise() = first.transpose();
  sent_.rowwise() = planning_.history.asked().transpose();
  settling_.start(walls.steps);
  for (int t = 0; t < walls.steps && advance(start, drive, t); ++t) {
    for (int k = 0; k < own_errors_.size(); ++k) settling_.note(t, k, points_(0, watched_[k]));
    if (t + 1 == walls.steps) await_rest(start.room, walls);
    for (int k = 0; k < own_errors_.size(); ++k) {
      if (counts[k]) cover(k, t, keeps_middle, walls);
    }
    for (int j = 0; j < linear_.inputs(); ++j) {
      for (int path = 0; path < kPaths; ++path) {
        const double change = memories_.row(path).dot(backup_.gain().col(j));
        inputs_(path, j) =
            std::clamp(inputs_(path, j) + std::clamp(change, -drive.rate[j], drive.rate[j]),
                       drive.low[j], drive.high[j]);
      }
    }
  }
}

void ModelPaths::serialize(Archive& archive) {
  archive.numbers(checked_);
  for (Vector* part : {&own_errors_, &errors_}) archive.numbers(*part);
}

}  // namespace flexplore::detail
