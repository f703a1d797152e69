#pragma once

#include <vector>

#include "plan/safety/tube.hpp"
#include "plan/trajectories.hpp"

namespace flexplore::detail {

/// What the user's model says of the backup. A linear model cannot know that a pendulum is about to
/// go over the top. But the user's may be young or wrong, so it counts only as far as its past
/// forecasts have earned. Nothing allocates after construction.
class ModelPaths {
 public:
  /// `watched` are the states that are the linear model's outputs. The other parts must outlive it.
  ModelPaths(const Planning& planning, const LinearModel& linear, const Backup& backup,
             std::vector<int> watched, int bounded);

  /// The forecast that is checked begins anew here, as the tube's does.
  void begin_check(VectorIn state);
  /// Takes the bounded states after the next period, and how far the tube's forecast is from them.
  void check(int delay, VectorIn bounded, VectorIn tube_errors, VectorIn room);

  struct Start {
    VectorIn state;
    int delay;    ///< in whole steps
    int bridged;  ///< of those, the ones that the tube has played out
    VectorIn room;
  };
  /// Makes the walls that the tube has found for the input `first` hold this model's paths too.
  /// Where it has forecast better than the linear one, they are moved to its paths, narrowed, and
  /// go on until it rests.
  void amend(const Start& start, VectorIn first, const Tube& tube, const Drive& drive,
             Tube::Walls& walls);

  void serialize(Archive& archive);

 private:
  /// False if the model fails.
  bool advance(const Start& start, const Drive& drive, int step);
  /// Amends the walls of one step.
  void cover(int k, int step, bool keeps_middle, Tube::Walls& walls) const;
  /// Makes the walls longer if they end while the plant is still expected to move.
  void await_rest(VectorIn room, Tube::Walls& walls);

  Planning planning_;
  Dynamics dynamics_;
  const LinearModel& linear_;
  const Backup& backup_;
  std::vector<int> watched_;
  /// A row for the model as it is, and one for a plant that brakes worse.
  Matrix points_, next_, memories_, inputs_, sent_;
  Matrix checked_;              ///< one point
  Vector own_errors_, errors_;  ///< the recent means of this model's, and of the tube's
  Settling settling_;
  bool has_weights_;
};

}  // namespace flexplore::detail
