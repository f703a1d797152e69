#pragma once

#include "flexplore/options.hpp"
#include "plan/search.hpp"
#include "plan/trajectories.hpp"

namespace flexplore::detail {

/// Keeps the state within its bounds, as well as the learned model can predict it.
///
/// A policy's input passes if some plan that starts with it stays inside for the whole horizon, by
/// a margin. Otherwise the input of the plan that strays least takes its place, which also steers
/// back from outside. The margin is how far the state would move if the model were wrong by its
/// recent prediction error, and grows where the model has seen little.
class StateGuard {
 public:
  /// Null if there are no state bounds. Throws BadInput for contradictory ones.
  static std::unique_ptr<StateGuard> make(const Planning& planning, const Limits& limits);
  StateGuard(const Planning& planning, Vector low, Vector high, int horizon);

  /// Notes the model's error on a transition that it has not learned yet.
  void observe(Dynamics& dynamics, VectorIn point, VectorIn rate);
  /// In place of that, where the state is estimated: a square root of its covariance, and the
  /// variance of each rate.
  void doubt(MatrixIn state_root, VectorIn rate_variances);
  /// Computes this step's margins, from the state now. They cover the delay as well as the horizon.
  /// Only a `familiar` state is remembered.
  void prepare(Information& information, VectorIn x, bool familiar, double delay);
  /// How far a rolled-out plan goes beyond the margins: zero if it is safe.
  [[nodiscard]] double violation(const Trajectories& paths, int c) const;
  /// The same for the state in each row alone, which is `ahead` steps from now.
  void add_violations(MatrixIn points, int ahead, VectorOut sums) const;
  /// The same for the bounds themselves, without a margin.
  void add_excesses(MatrixIn points, VectorOut sums) const;
  /// Whether the state is outside its bounds, and less far than it has been of late.
  [[nodiscard]] bool is_returning() const { return excess_ > 0 && excess_ < recent_excess_; }
  /// Replaces u, which is added to the nominal input, if it is not safe from x, the state when it
  /// begins to act, and says so.
  bool steer(Generator& generator, Information& information, VectorIn x, VectorOut u);

  void serialize(Archive& archive);

 private:
  [[nodiscard]] double violation(int k, int ahead, double value) const;
  /// The best of a fresh set of plans, which all start with `first` if that is given.
  PlanSearch::Choice search(Generator& generator, VectorIn x, const VectorOut* first);
  /// A held input shows nothing of what another would do, so a model that has an input's effect
  /// backwards would push outwards for ever. Turns u around if the data do not cover that.
  bool try_opposite(Information& information, VectorIn x, VectorOut u);

  Planning planning_;
  Vector low_, high_;
  std::vector<int> bounded_;
  Vector room_;          ///< half the range, or the largest distance from a single bound
  Vector lasting_room_;  ///< the largest distance that has lasted
  Matrix distances_;     ///< of the latest familiar states, the newest first
  Vector errors_;        ///< the recent mean square of each predicted rate's error
  Matrix offsets_;       ///< a row for each way in which an estimated state may be wrong
  bool estimated_ = false;
  double excess_ = 0, recent_excess_ = 0;  ///< of the state over its bounds, and the recent mean
  double risk_ = 0;                        ///< of the last input
  int rises_ = 0;                          ///< the steps for which that has risen
  PlanSearch search_;  ///< it keeps the backup: the plan that made the last input safe
  Matrix next_backup_, margins_;
  Trajectories paths_, disturbed_;
  Matrix bias_, starts_, predicted_, features_, trial_;
  Vector fallback_;
};

}  // namespace flexplore::detail
