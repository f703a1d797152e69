#pragma once

#include "flexplore/explorer.hpp"
#include "systems/system.hpp"

namespace flexplore::experiment {

/// A simulated plant in motion, with the interface that a real one would have.
class Rig {
 public:
  explicit Rig(systems::System& system) : system_(system), state_(system.start()) {}

  [[nodiscard]] const Vector& state() const { return state_; }
  /// After an end stop: that the state jumped, and from where. Valid until the next apply.
  [[nodiscard]] Feedback feedback() const;
  /// Advances by one step. Throws std::runtime_error if the simulation diverges.
  void apply(VectorIn u);

 private:
  systems::System& system_;
  Vector state_, unconfined_;
  bool jumped_ = false;
  int step_ = 0;
};

}  // namespace flexplore::experiment
