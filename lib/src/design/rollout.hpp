#pragma once

#include <vector>

#include "design/task.hpp"

namespace flexplore::detail {

/// The plans that go through the model side by side.
constexpr int kPlanLanes = 16;
using PlanLanes = Eigen::Array<double, kPlanLanes, 1>;
using LaneMatrix = Eigen::Array<PlanLanes, Eigen::Dynamic, Eigen::Dynamic>;
using LaneVector = Eigen::Array<PlanLanes, Eigen::Dynamic, 1>;

/// Gathers what the readings would tell about the parameters, for several plans at once.
///
/// It is the filter of fit without its data: the first state is unknown, and a slight disturbance
/// makes the filter forget. So a plan gains little from a motion that only an exact model could
/// follow. A delay shifts all the inputs alike, so time here counts from when the first one acts.
class Rollout {
 public:
  /// How far the plans have come on one model. Parameters are measured in their deviations.
  struct State {
    Vector theta;
    int step = 0;
    LaneVector x;
    LaneMatrix covariance;
    LaneMatrix sensitivity;              ///< a column for each state
    std::vector<PlanLanes> information;  ///< the lower triangle, row after row
    /// The sum over the steps of the distance beyond the bounds, in spreads. A step that the model
    /// cannot take counts as one.
    PlanLanes excess;
  };

  /// The task must outlive it. A step of the integrator covers up to `stride` periods, with their
  /// mean input. `margin` is as in excess_of. Throws BadInput for a bad focus or target.
  Rollout(DesignTask& task, int stride, double margin);

  /// The same for a copy of the task.
  [[nodiscard]] Rollout for_task(DesignTask& task) const { return {task, stride_, margin_}; }

  [[nodiscard]] State begin(VectorIn theta);
  /// Goes on for `count` steps, with lane c taking the first columns of plan c, or of the last.
  void run(State& state, const std::vector<Schedule>& plans, int count);
  /// The mean logarithm of the variances that the experiment is for.
  [[nodiscard]] PlanLanes cost(const State& state);
  /// The work of a period, in about the nanoseconds that a lane takes on the compiled engine.
  [[nodiscard]] double work() const;

 private:
  void aim_at_target();
  void move(State& state, int periods);
  /// As if the sensors were read this many times.
  void read(State& state, int readings);

  DesignTask& task_;
  int stride_;
  double margin_;
  Dynamics dynamics_;
  int d_, n_, p_, lag_;
  Vector low_, high_, disturbance_;
  /// For each variance that counts, the directions whose variances add up to it.
  std::vector<Matrix> purposes_;
  double volume_share_ = 0;

  Matrix points_, rates_, by_theta_, by_state_, outputs_, outputs_by_theta_, outputs_by_state_;
  PlanLanes sound_;  ///< 1 where the last step was taken, and otherwise 0
  LaneMatrix transition_, carried_, product_;
  LaneVector slope_, cross_, feature_, root_;
};

}  // namespace flexplore::detail
