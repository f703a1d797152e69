#pragma once

#include <vector>

#include "data/transitions.hpp"
#include "estimate/information/gram_inverse.hpp"
#include "plant/dynamics.hpp"

namespace flexplore::detail {

/// A bounded store of transitions that keeps the informative ones. New transitions wait outside
/// until admit is called, so that a pass over the store can span several steps.
///
/// The noise of a state is also in the rate that is measured from there. Keeping the states that
/// look most extreme would keep that noise with one sign, and bias the fit. So a transition's worth
/// is judged at an instrument: its own inputs, and the state of the transition before it.
class Store {
 public:
  /// The dynamics must outlive it.
  Store(int capacity, Dynamics& dynamics, double forgetting);

  [[nodiscard]] const Transitions& kept() const { return kept_; }
  [[nodiscard]] const Transitions& waiting() const { return waiting_; }
  [[nodiscard]] double offered() const { return offered_; }
  /// How much a kept transition still counts: forgetting to the power of its age at the last
  /// admission, or nothing if the delay has grown to inputs that it does not know.
  [[nodiscard]] double relevance(int row) const;

  void offer(VectorIn z, VectorIn rate);
  /// If there will be no room for the newest transition, chooses whose place it takes: that of the
  /// least informative of a few random ones, unless it is less informative itself. Returns how many
  /// points it has weighed. Doing so at each step keeps the admission cheap.
  int place_newest(const Context& context);
  /// Moves the waiting transitions in.
  void admit(const Context& context);

  void serialize(Archive& archive);

 private:
  enum Place : std::int8_t { kUndecided = -2, kNowhere = -1 };

  int choose_place(const Context& context, int waiting_row);

  Dynamics& dynamics_;
  double forgetting_;
  Transitions kept_, waiting_;
  std::vector<int> places_;  ///< of each waiting transition: a kept row, or a Place
  Matrix kept_instruments_, waiting_instruments_;  ///< the states at which they are judged
  Transitions previous_;                           ///< the last one that was offered, if known
  Vector born_;
  double offered_ = 0, now_ = 0;
  Vector z_, rate_;
  Matrix predicted_, rivals_, features_;
};

}  // namespace flexplore::detail
