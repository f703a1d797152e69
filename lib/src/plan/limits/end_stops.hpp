#pragma once

#include <vector>

#include "flexplore/extend.hpp"

namespace flexplore::detail {

/// The end stops that the rig has met. The model knows nothing of them, and would keep promising
/// most from just beyond. A state has one where it has jumped twice and has never gone further.
class EndStops {
 public:
  /// `states` says which state each reading is. It is empty if readings are something else.
  explicit EndStops(std::vector<int> states);

  /// Takes readings that are not wild, with NaN for a missing one.
  void note(VectorIn reading, bool jumped);
  /// Adds to each row's sum how far its state is beyond a stop, or beyond a margin before it.
  void add_violations(MatrixIn points, VectorOut sums) const;
  [[nodiscard]] bool is_near(VectorIn x) const;

  void serialize(Archive& archive);

 private:
  std::vector<int> states_;
  // A row for each reading. The first column is of the reading, and the second of its negative.
  Matrix furthest_;
  Matrix levels_;  ///< of the latest jump near the furthest
  Matrix jumps_;   ///< at that level
};

}  // namespace flexplore::detail
