#pragma once

#include <vector>

#include "flexplore/extend.hpp"
#include "flexplore/options.hpp"

namespace flexplore::detail {

/// The state bounds, and the part of them that is in use. That reaches a little beyond where the
/// plant has been, and keeps a margin. Its vectors have an entry for each bounded state.
class Region {
 public:
  /// Throws BadInput for contradictory bounds.
  Region(const Limits& limits, int states);

  [[nodiscard]] const std::vector<int>& states() const { return states_; }
  [[nodiscard]] int size() const { return static_cast<int>(states_.size()); }

  /// The plant rests here.
  void begin(VectorIn values);
  /// Takes the bounded states, and how far each of all states may be off.
  void observe(VectorIn values, VectorIn doubts);

  /// The part in use.
  [[nodiscard]] const Vector& low() const { return low_; }
  [[nodiscard]] const Vector& high() const { return high_; }
  /// As a share of the room.
  [[nodiscard]] double least_margin() const { return margin_.cwiseQuotient(room_).minCoeff(); }
  /// The bounds, less the margin.
  [[nodiscard]] double floor(int k) const { return min_[k] + margin_at(k, home(k) - min_[k]); }
  [[nodiscard]] double ceiling(int k) const { return max_[k] - margin_at(k, max_[k] - home(k)); }
  /// Half the range. With one bound, the distance from it at the start, or a quarter of the range
  /// that was seen.
  [[nodiscard]] const Vector& room() const { return room_; }
  /// Where the plant began, or a quarter of the room inside if that was nearer to a bound.
  [[nodiscard]] double home(int k) const;
  /// From there to the nearer bound.
  [[nodiscard]] double gap(int k) const { return std::min(home(k) - min_[k], max_[k] - home(k)); }
  /// The nearest value on the way from there to the middle of the bounds.
  [[nodiscard]] double towards_middle(int k, double value) const;
  /// Whether the room is known without a look at the plant's motion.
  [[nodiscard]] bool has_scale(int k) const { return start_[k] != min_[k] && start_[k] != max_[k]; }
  /// How far these values are inside the bounds, as a share of the room. Negative is outside.
  [[nodiscard]] double clearance(VectorIn lowest, VectorIn highest) const;
  /// Whether one of these values is nearer to a bound than to its home.
  [[nodiscard]] bool is_halfway_out(VectorIn values) const;

  // For plans, whose rows are whole states.
  /// Adds to each row's sum how far it goes beyond the margins: zero if it does not.
  void add_violations(MatrixIn points, VectorOut sums) const;
  /// The same for the bounds themselves.
  void add_excesses(MatrixIn points, VectorOut sums) const;

  void serialize(Archive& archive);

 private:
  void grow();
  [[nodiscard]] double margin_at(int k, double gap) const { return std::min(margin_[k], gap / 2); }

  std::vector<int> states_;
  Vector min_, max_;
  Vector start_, lowest_, highest_;  ///< that were seen
  Vector overshoot_;                 ///< into the margin, of late
  Vector doubts_, room_, margin_, low_, high_;
};

}  // namespace flexplore::detail
