// Short names for Highway's vectors of doubles. Highway includes this once for each target.
#if defined(FLEXPLORE_VECTORS_INL) == defined(HWY_TARGET_TOGGLE)
#ifdef FLEXPLORE_VECTORS_INL
#undef FLEXPLORE_VECTORS_INL
#else
#define FLEXPLORE_VECTORS_INL
#endif

#include <hwy/highway.h>

HWY_BEFORE_NAMESPACE();
namespace flexplore::detail::HWY_NAMESPACE {

namespace hn = hwy::HWY_NAMESPACE;
using Tag = hn::CappedTag<double, 8>;
using V = hn::Vec<Tag>;
constexpr Tag kTag;
constexpr std::size_t kWidth = hn::MaxLanes(kTag);

HWY_INLINE V splat(double x) { return hn::Set(kTag, x); }
HWY_INLINE V load(const double* from) { return hn::Load(kTag, from); }
HWY_INLINE void store(V x, double* to) { hn::Store(x, kTag, to); }
HWY_INLINE double total(V x) { return hn::GetLane(hn::SumOfLanes(kTag, x)); }

/// Writes the totals of four vectors. Sharing the shuffles makes this twice as fast as four sums.
HWY_INLINE void totals(V a, V b, V c, V d, double* to) {
#if HWY_TARGET == HWY_AVX3 || HWY_TARGET == HWY_AVX2
  const V ab = hn::InterleaveLower(kTag, a, b) + hn::InterleaveUpper(kTag, a, b);
  const V cd = hn::InterleaveLower(kTag, c, d) + hn::InterleaveUpper(kTag, c, d);
  const hn::CappedTag<double, 4> four;
#if HWY_TARGET == HWY_AVX3
  const auto first = hn::LowerHalf(four, ab) + hn::UpperHalf(four, ab);
  const auto second = hn::LowerHalf(four, cd) + hn::UpperHalf(four, cd);
#else
  const V first = ab;
  const V second = cd;
#endif
  hn::StoreU(hn::ConcatLowerLower(four, second, first) + hn::ConcatUpperUpper(four, second, first),
             four, to);
#else
  to[0] = total(a);
  to[1] = total(b);
  to[2] = total(c);
  to[3] = total(d);
#endif
}

/// sums[r][v] += the sum over k of weights[r, k] times vector v of row_of(k).
template <int Rows, int Vectors, class RowOf>
HWY_INLINE void multiply_tile(const double* weights, std::ptrdiff_t row_stride,
                              std::ptrdiff_t term_stride, int terms, const RowOf& row_of,
                              V (&sums)[Rows][Vectors]) {
  for (int k = 0; k < terms; ++k, weights += term_stride) {
    const double* row = row_of(k);
    V x[Vectors];
    HWY_UNROLL(4) for (int v = 0; v < Vectors; ++v) x[v] = load(row + v * kWidth);
    HWY_UNROLL(4) for (int r = 0; r < Rows; ++r) {
      const V weight = splat(weights[r * row_stride]);
      HWY_UNROLL(4) for (int v = 0; v < Vectors; ++v) {
        sums[r][v] = hn::MulAdd(weight, x[v], sums[r][v]);
      }
    }
  }
}

/// y += a x, for any alignment and length.
HWY_INLINE void add_scaled(double a, const double* x, double* y, std::size_t count) {
  std::size_t i = 0;
  for (; i + kWidth <= count; i += kWidth) {
    hn::StoreU(hn::MulAdd(splat(a), hn::LoadU(kTag, x + i), hn::LoadU(kTag, y + i)), kTag, y + i);
  }
  const hn::CappedTag<double, 2> two;
  for (; i + hn::Lanes(two) <= count; i += hn::Lanes(two)) {
    hn::StoreU(hn::MulAdd(hn::Set(two, a), hn::LoadU(two, x + i), hn::LoadU(two, y + i)), two,
               y + i);
  }
  if (i < count) y[i] += a * x[i];
}

}  // namespace flexplore::detail::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
