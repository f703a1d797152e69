#pragma once

#include <array>
#include <cstddef>

namespace flexplore::detail {

/// base + outer (weight middle + inner (the sum of weights[i] terms[i])): the one form that all the
/// arithmetic between the stages of a Runge-Kutta step takes. `outer` and `inner` have a value for
/// each lane. The others have `columns` such rows, which lie `stride` apart, a multiple of 8. All
/// are aligned. A null base or middle is zero, and a null factor is one.
struct StageSum {
  static constexpr int kMostTerms = 7;

  struct Terms {
    void add(double factor, const double* term) {
      weights[count] = factor;
      values[count++] = term;
    }

    int count = 0;
    std::array<double, kMostTerms> weights;
    std::array<const double*, kMostTerms> values;
  };

  /// `out` may be one of the operands.
  void write(const Terms& terms, double* out, std::size_t stride, int columns) const;

  const double* base = nullptr;
  const double* outer = nullptr;
  double weight = 1;
  const double* middle = nullptr;
  const double* inner = nullptr;
};

}  // namespace flexplore::detail
