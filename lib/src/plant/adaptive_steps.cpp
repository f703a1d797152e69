// Chooses the steps of the adaptive integrator, for each lane on its own.

#include <algorithm>
#include <cmath>
#include <limits>

#include "plant/runge_kutta.hpp"
#include "plant/step_control.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

constexpr double kNotANumber = std::numeric_limits<double>::quiet_NaN();

}  // namespace

/// The error alone would allow long steps wherever the fast modes are at rest. The state would be
/// right there, but its derivatives would explode. So power iteration finds the fastest rate.
void RungeKutta::limit_by_stiffness(double length, int attempts) {
  using namespace step_control;
  Rows direction = rows(points_, 1, d_ + m_);
  Rows image = rows(work_, kSum);
  direction.setZero();
  for (int k = 0; k < d_; ++k) direction.col(k).setConstant(std::sin(1 + 2.4 * k));
  for (Index i = 0; i < count_; ++i) lanes_[i].error = 1;
  for (int iteration = 0; iteration < kWarmUpIterations + 4; ++iteration) {
    passes_[0]->push(direction, image);
    for (Index i = 0; i < count_; ++i) {
      const double growth = image.row(i).cwiseAbs().sum();
      direction.row(i).head(d_) = image.row(i) * (1 / (growth + 1e-300));
      if (iteration >= kWarmUpIterations) lanes_[i].error *= growth * durations()[i] * length;
    }
  }
  for (Index i = 0; i < count_; ++i) {
    Lane& lane = lanes_[i];
    const double speed = std::isnan(lane.error) ? 0 : std::sqrt(std::sqrt(lane.error));
    const double accurate = std::min(speed / kAccurateStep, kMostAccurateSteps);
    const double steps = std::max(
        speed / kStableStep, tolerance_ < kCoarseTolerance ? accurate : accurate / kCoarseStretch);
    lane.remaining = length;
    lane.next = lane.longest = length / std::clamp<double>(std::ceil(steps), 1, attempts);
    lane.too_stiff = speed > kEdgeOfStability * attempts;
  }
}

/// Each lane's error in the step just taken, over what is allowed.
void RungeKutta::measure_errors() {
  using namespace step_control;
  write({}, stages_[0], kError, work_[kSum]);
  const Rows errors = rows(work_, kSum);
  const Rows x = rows(start_, 0);
  Rows sizes = rows(work_, kStageSeeds);
  for (int k = 0; k < d_; ++k) {
    sizes.col(k) = rows(trails_[0], steps_ + 1).col(k).array().abs() +
                   shares(steps_) * (rows(stages_[0], 0).col(k).array().abs() +
                                     rows(stages_[0], kMostStages - 1).col(k).array().abs()) +
                   kOwnSize * x.col(k).array().abs() / durations();
  }
  for (Index i = 0; i < count_; ++i) {
    const double floor = kLargestSize * sizes.row(i).sum() + 1e-300;
    double worst = 0;
    for (int k = 0; k < d_; ++k)
      worst = std::max(worst, std::abs(errors(i, k)) / (sizes(i, k) + floor));
    lanes_[i].error = std::isfinite(floor + errors.row(i).sum())
                          ? worst * shares(steps_)[i] / tolerance_
                          : HUGE_VAL;
  }
}

/// Integrates over a share of the period in which one input acts. No step is shorter than what is
/// left over the attempts that are left, and such a step is taken whatever its error.
void RungeKutta::solve_leg(int age, double length, int attempts) {
  using namespace step_control;
  ages_[steps_] = age;
  shares(steps_) = 0;
  passes_[0]->evaluate(write_point(steps_, 0, 0), rows(stages_[0], 0));
  limit_by_stiffness(length, attempts);

  for (bool unfinished = true; unfinished; --attempts) {
    ages_[steps_] = age;
    for (Index i = 0; i < count_; ++i) {
      Lane& lane = lanes_[i];
      const double pieces = std::max(1.0, std::ceil(lane.remaining / lane.next - 1e-6));
      lane.forced = pieces >= attempts;
      shares(steps_)[i] = lane.remaining / std::min<double>(pieces, attempts);
    }
    for (int s = 1; s < kMostStages; ++s) take_stage(steps_, s, 0);
    close_step(steps_, 0);
    measure_errors();

    Rows after = rows(trails_[0], steps_ + 1);
    bool moved = unfinished = false;
    for (Index i = 0; i < count_; ++i) {
      Lane& lane = lanes_[i];
      double& share = shares(steps_)[i];
      const bool accepted = share > 0 && (lane.error <= 1 || lane.forced);
      if (share > 0) {
        // The fourth root is a little bolder than the fifth, and much cheaper.
        const double factor = kSafety / std::sqrt(std::sqrt(lane.error + 1e-30));
        lane.next = std::min(lane.longest, share * std::clamp(factor, kMostShrinking, kMostGrowth));
      }
      if (!accepted) {
        share = 0;
        after.row(i) = rows(trails_[0], steps_).row(i);
      } else if (lane.remaining -= share;
                 lane.error == HUGE_VAL ||
                 (lane.too_stiff && lane.remaining == 0 && lane.error > 1)) {
        lane.remaining = 0;
        after.row(i).setConstant(kNotANumber);
      } else {
        rows(stages_[0], 0).row(i) = rows(stages_[0], kMostStages - 1).row(i);
      }
      moved = moved || accepted;
      unfinished = unfinished || lane.remaining > 0;
    }
    if (moved) ++steps_;
  }
}

}  // namespace flexplore::detail
