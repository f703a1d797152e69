#pragma once

#include "data/transitions.hpp"
#include "plant/dynamics.hpp"

namespace flexplore::detail {

/// A bounded sample of the whole run, and batches from it. Under forgetting, a transition's chance
/// to be in it fades at the same rate.
class Replay {
 public:
  static constexpr int kLeastCapacity = 2048;

  Replay(const Dynamics& dynamics, int batch, double forgetting, int capacity = kLeastCapacity);

  [[nodiscard]] const Transitions& memory() const { return memory_; }

  /// Fills up to `most` rows of the batch: with this transition, and others from all parts of the
  /// memory. Returns how many.
  int draw(int most, VectorIn z, VectorIn rate, Generator& generator);
  [[nodiscard]] const Matrix& points() const { return points_; }
  [[nodiscard]] const Matrix& rates() const { return rates_; }

  void keep(VectorIn z, VectorIn rate, Generator& generator);

  void serialize(Archive& archive);

 private:
  bool forgets_;
  Transitions memory_;
  double offered_ = 0;
  Matrix points_, rates_;
  std::vector<int> rows_;
};

}  // namespace flexplore::detail
