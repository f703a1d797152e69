#include "experiment/rig.hpp"

#include <fmt/format.h>

#include <stdexcept>

namespace flexplore::experiment {

Feedback Rig::feedback() const {
  if (!jumped_) return {};
  return {.reset = true, .before_jump = unconfined_};
}

void Rig::apply(VectorIn u) {
  unconfined_ = system_.advance(state_, u, step_);
  if (!unconfined_.allFinite()) {
    throw std::runtime_error(
        fmt::format("the simulation of {} diverged at step {}", system_.description().name, step_));
  }
  state_ = unconfined_;
  jumped_ = system_.confine(state_, step_++);
}

}  // namespace flexplore::experiment
