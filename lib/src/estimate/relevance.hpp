#pragma once

#include <vector>

#include "model/state_space.hpp"

namespace flexplore::detail {

/// Sets the prior of the built-in network's weights by the evidence (MacKay, Neural Computation
/// 1992). Weights share a deviation if they read the same state or input, or feed the same rate.
/// One that the samples do not need falls towards zero, and takes its weights along. Only
/// construction allocates.
class Relevance {
 public:
  /// For the first `count` parameters. `more` values after those are one further group.
  Relevance(const StateSpace& network, int count, int more = 0);

  /// Moves the deviations towards those under which the samples are most likely, given each
  /// value's distance from the centre of its prior, and its posterior variance.
  void update(VectorIn distances, VectorIn variances, VectorOut deviations);

 private:
  std::vector<int> groups_;  ///< of each value, or -1 for one whose prior stays
  Vector squares_, determined_;
};

}  // namespace flexplore::detail
