#pragma once

#include "plan/limits/input_limits.hpp"

namespace flexplore::detail {

/// Takes over where a policy's model keeps promising what the rig does not give. It goes by what
/// has happened, and asks no model.
///
/// A rig that is blocked, as at an end stop, gets the opposite input until it has been free for
/// longer than it was blocked. And however long the run turns out to be, no input stays put for
/// more than a small share of it.
class Escape {
 public:
  /// The limits must outlive it.
  explicit Escape(const InputLimits& limits);

  struct Situation {
    VectorIn last;  ///< what the last step added to the nominal input
    bool blocked;   ///< its transition was lost to a jump, or rejected
    bool at_stop;   ///< and that at an end stop which is known
    double delay;
    std::int64_t step;
  };
  /// Replaces the policy's u, in whole or in part, while an escape lasts.
  void steer(const Situation& now, Generator& generator, VectorOut u);

  void serialize(Archive& archive);

 private:
  /// The steps in which the rate limit lets input j cross its range.
  [[nodiscard]] double ramp(Eigen::Index j) const;
  void leave_block(const Situation& now, Generator& generator);
  void leave_holds(const Situation& now);

  const InputLimits& limits_;
  Vector way_;          ///< the direction of each input's escape
  Vector left_;         ///< and its steps that are left
  Matrix cells_;        ///< where each input is, on two grids that are half a cell apart
  Matrix stays_;        ///< and for how many steps it has been there
  Vector overdue_;      ///< the steps for which it should have left
  double blocked_ = 0;  ///< steps in a row
  double turn_at_ = 0;  ///< the next of those at which another way is tried
  double force_ = 1;    ///< the share of the full amplitude with which a block is left
  Vector middle_, extreme_;
};

}  // namespace flexplore::detail
