#pragma once

#include "information/gram_inverse.hpp"
#include "transitions/window.hpp"

namespace flexplore::detail {

/// A bounded store of transitions that keeps the informative ones. New transitions wait outside
/// until admit is called, so that a pass over the store can span several steps.
class Store {
 public:
  Store(int capacity, const Model& model, double forgetting);

  [[nodiscard]] const Window& kept() const { return kept_; }
  [[nodiscard]] const Window& waiting() const { return waiting_; }
  [[nodiscard]] double offered() const { return offered_; }
  /// How much a kept transition still counts: forgetting to the power of its age at the last
  /// admission.
  [[nodiscard]] double relevance(int row) const;

  void offer(VectorIn z, VectorIn rate);
  /// Moves the waiting transitions in. In a full store, each takes the place of the least
  /// informative of a few random ones, unless it is less informative itself.
  void admit(const Context& context);

  void serialize(Archive& archive);

 private:
  void admit_one(const Context& context, double born);

  double forgetting_;
  Window kept_, waiting_;
  Vector born_;
  double offered_ = 0, now_ = 0;
  Vector z_, rate_;
  Matrix predicted_, rivals_, features_;
};

}  // namespace flexplore::detail
