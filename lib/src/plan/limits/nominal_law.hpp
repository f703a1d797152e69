#pragma once

#include <vector>

#include "plan/limits/input_limits.hpp"

namespace flexplore::detail {

/// The user's controller, as far as its inputs show it: an affine law of the state, about the
/// recent means of both. Nothing allocates after construction.
///
/// The state is the one at which the input begins to act. So a delay, or a filter inside the
/// controller, is part of the law, and plans need no memory of their own.
class NominalLaw {
 public:
  /// The limits, which know the present nominal input, must outlive it.
  NominalLaw(const InputLimits& limits, int states, std::vector<int> angles);

  /// Says whether this step has a nominal input. Without one, the law has no slope.
  void set_active(bool active) { active_ = active; }
  [[nodiscard]] bool is_active() const { return active_; }
  /// Whether `sum` adds anything. A robot without a controller has a nominal input that stays.
  [[nodiscard]] bool adds() const { return active_ || !limits_.nominal().isZero(0); }
  /// Pairs the present nominal input with this state.
  void observe(VectorIn x);
  /// The next state does not follow from the last.
  void jump() { anchored_ = 0; }

  /// The nominal input's slope in the state, m x d.
  [[nodiscard]] const Matrix& slopes() const { return slopes_; }
  /// What the rig gets in the state x, `ahead` steps from now, if `added` is wanted and the rate
  /// allows it. Valid until the next call.
  template <class State, class Added>
  [[nodiscard]] const Vector& sum(int ahead, const State& x, const Added& added) const {
    if (ahead == 0 || anchored_ == 0 || !active_) {
      sum_ = limits_.nominal();
    } else {
      for (Eigen::Index k = 0; k < offset_.size(); ++k) offset_[k] = x(k);
      write_expected();
    }
    for (Eigen::Index j = 0; j < sum_.size(); ++j) sum_[j] += added(j);
    limits_.clip(sum_);
    return sum_;
  }

  void serialize(Archive& archive);

 private:
  /// Turns the state in `offset_` into its offset from the mean, and writes the law's input there
  /// to `sum_`.
  void write_expected() const;
  void solve();

  const InputLimits& limits_;
  std::vector<int> angles_;
  bool active_ = false;
  int anchored_ = 0;  ///< 1 if the means hold
  int pairs_ = 0;
  Vector mean_state_, mean_input_;
  Vector errors_;           ///< the recent mean square of the law's error in each input
  Matrix squares_, cross_;  ///< of the states' offsets, and of the inputs' with them
  Matrix slopes_, root_;
  mutable Vector offset_, sum_;
};

}  // namespace flexplore::detail
