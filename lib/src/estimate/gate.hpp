#pragma once

#include "flexplore/extend.hpp"

namespace flexplore::detail {

/// Tells wild samples from ordinary ones, by the sizes that each entry has had.
class Gate {
 public:
  explicit Gate(int entries);

  /// Whether a value is too large for any machine.
  [[nodiscard]] static bool is_absurd(VectorIn values);
  /// Whether these entries, from `first` on, have ordinary sizes.
  [[nodiscard]] bool passes(Eigen::Index first, VectorIn values) const;
  /// Whether the samples dropped in a row are still few enough to be a burst.
  [[nodiscard]] bool may_be_burst() const;

  /// Learns the sizes of a whole sample that has passed.
  void accept(VectorIn sample);
  /// Counts a dropped sample. What lasts is believed more with each, unless it is absurd.
  void drop(bool absurd);

  void serialize(Archive& archive);

 private:
  Vector peak_;     ///< the highest level of each entry
  Vector level_;    ///< its recent largest size
  Vector seen_;     ///< how often it was not zero
  int streak_ = 0;  ///< dropped samples in a row
};

}  // namespace flexplore::detail
