#pragma once

#include <cmath>

#include "data/transitions.hpp"

namespace flexplore::detail {

/// The few transitions of a run that have taught most for their time. The latest ones may all come
/// from a plant at rest, and then say nothing about how well the parameters are known.
class Witnesses {
 public:
  Witnesses(int states, int columns)
      : kept_(kCapacity, states, columns), merits_(Vector::Zero(kCapacity)) {}

  [[nodiscard]] const Transitions& kept() const { return kept_; }

  /// An ordinary transition gains in inverse proportion to the steps so far.
  void offer(VectorIn point, VectorIn rate, double gain, std::int64_t steps) {
    const double merit = gain * static_cast<double>(steps);
    if (!(merit > merits_[weakest_] && merit < HUGE_VAL)) return;
    if (kept_.full()) {
      kept_.set(weakest_, point, rate);
    } else {
      weakest_ = kept_.push(point, rate);
    }
    merits_[weakest_] = merit;
    merits_.minCoeff(&weakest_);
  }

  void serialize(Archive& archive) {
    kept_.serialize(archive);
    archive.numbers(merits_);
    merits_.minCoeff(&weakest_);
  }

 private:
  static constexpr int kCapacity = 48;

  Transitions kept_;
  Vector merits_;
  int weakest_ = 0;
};

}  // namespace flexplore::detail
