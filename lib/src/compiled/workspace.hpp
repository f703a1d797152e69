#pragma once

#include <algorithm>

#include "compiled/tape.hpp"
#include "flexplore/types.hpp"
#include "support/aligned.hpp"

namespace flexplore::detail {

/// The planes of a sweep, for a fixed number of lanes.
class Workspace {
 public:
  Workspace(const Tape& tape, std::size_t stride, bool second_order, const double* weights)
      : plane_((tape.slots + 1) * stride),
        memory_((second_order ? 4 : 2) * plane_ + 2 * tape.widest_layer) {
    double* base = memory_.data();
    lanes = {.value = base,
             .tangent = second_order ? base + 2 * plane_ : nullptr,
             .adjoint = base + plane_,
             .curvature = second_order ? base + 3 * plane_ : nullptr,
             .stride = stride,
             .count = stride,
             .weights = weights,
             .scratch = base + (second_order ? 4 : 2) * plane_};
    for (const auto& [slot, value] : tape.constants) std::fill_n(row(base, slot), stride, value);
  }

  [[nodiscard]] double* row(double* plane, int slot) const { return plane + slot * lanes.stride; }
  [[nodiscard]] Eigen::Index capacity() const { return static_cast<Eigen::Index>(lanes.stride); }
  /// Prepares the adjoints or the curvatures for a reverse sweep's seeds.
  void clear(const Tape& tape, double* plane) const {
    for (const auto& [first, end] : tape.cleared) std::fill(row(plane, first), row(plane, end), 0);
  }

  Lanes lanes{};

 private:
  std::size_t plane_;
  Aligned memory_;
};

/// Enough lanes for the usual batch, fewer if two planes would not fit in the cache. An odd number
/// of cache lines keeps the rows from competing for the same sets.
inline std::size_t batch_lanes(const Tape& tape) {
  constexpr std::size_t kCacheDoubles = 64 * 1024;
  return tape.slots * std::size_t{104} * 2 <= kCacheDoubles * 4 ? 104 : 40;
}

}  // namespace flexplore::detail
