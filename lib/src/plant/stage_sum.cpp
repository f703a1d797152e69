// clang-format off
#include "support/simd.hpp"
#include "plant/stage_sum.hpp"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "plant/stage_sum.cpp"
#include <hwy/foreach_target.h>

#include "support/vectors-inl.hpp"
// clang-format on

HWY_BEFORE_NAMESPACE();
namespace flexplore::detail::HWY_NAMESPACE {

template <int Terms>
HWY_INLINE void write_terms(const StageSum& sum, const StageSum::Terms& terms, double* out,
                            std::size_t stride, int columns) {
  // Local copies cannot change with `out`, so they stay in registers.
  const double *base = sum.base, *middle = sum.middle;
  const V weight = splat(sum.weight);
  V weights[Terms + 1];
  const double* values[Terms + 1];
  HWY_UNROLL(8) for (int i = 0; i < Terms; ++i) {
    weights[i] = splat(terms.weights[i]);
    values[i] = terms.values[i];
  }
  for (std::size_t lane = 0; lane < stride; lane += kWidth) {
    const V outer = sum.outer != nullptr ? load(sum.outer + lane) : splat(1);
    const V inner = sum.inner != nullptr ? load(sum.inner + lane) : splat(1);
    for (std::size_t at = lane; at < columns * stride; at += stride) {
      V value = splat(0);
      HWY_UNROLL(8) for (int i = 0; i < Terms; ++i) {
        value = hn::MulAdd(weights[i], load(values[i] + at), value);
      }
      value = inner * value;
      if (middle != nullptr) value = hn::MulAdd(weight, load(middle + at), value);
      store(base != nullptr ? hn::MulAdd(outer, value, load(base + at)) : outer * value, out + at);
    }
  }
}

template <int Terms = 0>
HWY_INLINE void write_any(const StageSum& sum, const StageSum::Terms& terms, double* out,
                          std::size_t stride, int columns) {
  if (terms.count == Terms) return write_terms<Terms>(sum, terms, out, stride, columns);
  if constexpr (Terms < StageSum::kMostTerms)
    write_any<Terms + 1>(sum, terms, out, stride, columns);
}

void write_stage_sum(const StageSum& sum, const StageSum::Terms& terms, double* out,
                     std::size_t stride, int columns) {
  write_any(sum, terms, out, stride, columns);
}

}  // namespace flexplore::detail::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace flexplore::detail {

HWY_EXPORT(write_stage_sum);

void StageSum::write(const Terms& terms, double* out, std::size_t stride, int columns) const {
  HWY_DYNAMIC_DISPATCH(write_stage_sum)(*this, terms, out, stride, columns);
}

}  // namespace flexplore::detail
#endif
