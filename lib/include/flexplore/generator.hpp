#pragma once

#include <cstdint>

namespace flexplore {

namespace detail {
struct Exploration;
}

/// A seeded random generator (SplitMix64) whose draws do not depend on the standard library.
class Generator {
 public:
  /// Different streams of one seed are independent.
  explicit Generator(std::uint64_t seed, std::uint64_t stream = 0);

  /// 64 random bits.
  std::uint64_t bits();
  /// Uniform in [low, high).
  double uniform(double low, double high);
  /// Uniform in 0, ..., count - 1, for a positive count.
  int below(int count);
  /// Standard normal.
  double normal();

 private:
  friend struct detail::Exploration;  // for its checkpoints
  std::uint64_t state_;
};

}  // namespace flexplore
