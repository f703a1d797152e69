#pragma once

#include <algorithm>
#include <cmath>

#include "flexplore/extend.hpp"

namespace flexplore::detail {

/// The length of a forecast. It grows by half, again and again, until the bounded states have
/// hardly moved in its last third.
class Settling {
 public:
  explicit Settling(int bounded) : lowest_(bounded), highest_(bounded) {}

  [[nodiscard]] int end() const { return end_; }
  void start(int steps) { wait(2 * steps / 3, steps); }
  void lengthen() { wait(end_, end_ + (end_ + 1) / 2); }

  void note(int step, Eigen::Index k, double value) {
    if (step < since_) return;
    lowest_[k] = std::min(lowest_[k], value);
    highest_[k] = std::max(highest_[k], value);
  }
  [[nodiscard]] bool rests(Eigen::Index k, double room) const {
    return highest_[k] - lowest_[k] <
           kRestingRooms * room * std::min(1.0, (end_ - since_) / kRestingSteps);
  }

 private:
  /// A state rests if it takes so many steps to cross this share of the room. At that pace, the
  /// longest forecast would move it by a third of the room.
  static constexpr double kRestingSteps = 60, kRestingRooms = 0.04;

  void wait(int since, int end) {
    since_ = since;
    end_ = end;
    lowest_.fill(HUGE_VAL);
    highest_.fill(-HUGE_VAL);
  }

  Vector lowest_, highest_;
  int since_ = 0, end_ = 0;
};

}  // namespace flexplore::detail
