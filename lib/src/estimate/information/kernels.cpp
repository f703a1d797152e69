// Vector kernels on a packed triangle. They take four columns at a time.

// clang-format off
#include "support/simd.hpp"
#include "estimate/information/kernels.hpp"

#include <algorithm>

#include "estimate/information/factor.hpp"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "estimate/information/kernels.cpp"
#include <hwy/foreach_target.h>

#include "support/vectors-inl.hpp"
// clang-format on

HWY_BEFORE_NAMESPACE();
namespace flexplore::detail::HWY_NAMESPACE {

/// The padded length of the four columns from `first`, and the distance between them.
HWY_INLINE std::size_t length_at(int first) { return padded(first + 4); }

/// The products of four columns with `Count` vectors.
template <int Count>
HWY_INLINE void dots(const double* columns, std::size_t length, const double* vectors,
                     std::size_t stride, double (&out)[Count][4]) {
  V sums[Count][4];
  HWY_UNROLL(4) for (int k = 0; k < Count; ++k) {
    HWY_UNROLL(4) for (int c = 0; c < 4; ++c) sums[k][c] = splat(0);
  }
  for (std::size_t i = 0; i < length; i += kWidth) {
    V v[Count];
    HWY_UNROLL(4) for (int k = 0; k < Count; ++k) v[k] = load(vectors + k * stride + i);
    HWY_UNROLL(4) for (int c = 0; c < 4; ++c) {
      const V u = load(columns + c * length + i);
      HWY_UNROLL(4) for (int k = 0; k < Count; ++k) sums[k][c] = hn::MulAdd(u, v[k], sums[k][c]);
    }
  }
  HWY_UNROLL(4) for (int k = 0; k < Count; ++k) {
    totals(sums[k][0], sums[k][1], sums[k][2], sums[k][3], out[k]);
  }
}

template <int Count>
HWY_INLINE void project_tile(const double* columns, int first, int last, const double* scales,
                             const double* vectors, std::size_t stride, double* out,
                             std::ptrdiff_t out_stride) {
  double products[Count][4];
  dots<Count>(columns, length_at(first), vectors, stride, products);
  HWY_UNROLL(4) for (int k = 0; k < Count; ++k) {
    double* to = out + k * out_stride + first;
    if (first + 4 <= last) {
      const hn::CappedTag<double, 4> four;
      for (std::size_t c = 0; c < 4; c += hn::Lanes(four)) {
        hn::StoreU(hn::LoadU(four, products[k] + c) * hn::LoadU(four, scales + first + c), four,
                   to + c);
      }
    } else {
      for (int c = 0; c < last - first; ++c) to[c] = products[k][c] * scales[first + c];
    }
  }
}

void project_kernel(const double* upper, int columns, const double* scales, const double* vectors,
                    std::size_t stride, int count, double* out, std::ptrdiff_t out_stride) {
  for (int first = 0; first < columns; first += 4) {
    const double* group = upper + Triangle::offset(first);
    int k = 0;
    const auto tiles = [&]<int Count>() HWY_ATTR {
      for (; k + Count <= count; k += Count) {
        project_tile<Count>(group, first, columns, scales, vectors + k * stride, stride,
                            out + k * out_stride, out_stride);
      }
    };
    if constexpr (kWidth == 8) tiles.template operator()<4>();
    tiles.template operator()<2>();
    tiles.template operator()<1>();
  }
}

void overlap_kernel(const double* vectors, std::size_t stride, int count, double* out,
                    std::ptrdiff_t out_stride) {
  for (int first = 0; first < count; first += 4) {
    for (int k = first; k < count; k += 2) {
      double products[2][4];
      dots<2>(vectors + first * stride, stride, vectors + k * stride, stride, products);
      std::copy_n(products[0], 4, out + k * out_stride + first);
      std::copy_n(products[1], 4, out + (k + 1) * out_stride + first);
    }
  }
}

void combine_kernel(const double* upper, int columns, const double* weights, double* out) {
  std::fill_n(out, padded(columns), 0.0);
  for (int first = 0; first < columns; first += 4) {
    const double* group = upper + Triangle::offset(first);
    const std::size_t length = length_at(first);
    V w[4];
    HWY_UNROLL(4) for (int c = 0; c < 4; ++c) w[c] = splat(weights[first + c]);
    for (std::size_t i = 0; i < length; i += kWidth) {
      V sum = load(out + i);
      HWY_UNROLL(4) for (int c = 0; c < 4; ++c) {
        sum = hn::MulAdd(w[c], load(group + c * length + i), sum);
      }
      store(sum, out + i);
    }
  }
}

void update_kernel(double* upper, double* diagonal, int size, const double* vectors, int count,
                   double* gains, double* growth) {
  const std::size_t stride = padded(size);
  std::fill_n(gains, count * stride, 0.0);
  std::fill_n(growth, count, 1.0);
  // All vectors visit four columns while those are in the cache.
  for (int first = 0; first < size; first += 4) {
    double* group = upper + Triangle::offset(first);
    const std::size_t length = length_at(first);
    for (int k = 0; k < count; ++k) {
      double f[1][4];
      dots<1>(group, length, vectors + k * stride, stride, f);
      V weighted[4];
      V pull[4];
      double before = growth[k];
      double inverse = 1 / before;
      HWY_UNROLL(4) for (int c = 0; c < 4; ++c) {
        const double g = diagonal[first + c] * f[0][c];
        const double after = before + g * f[0][c];
        weighted[c] = splat(g);
        pull[c] = splat(f[0][c] * inverse);
        inverse = 1 / after;
        diagonal[first + c] *= before * inverse;
        before = after;
      }
      growth[k] = before;
      double* gain = gains + k * stride;
      for (std::size_t i = 0; i < length; i += kWidth) {
        V sum = load(gain + i);
        HWY_UNROLL(4) for (int c = 0; c < 4; ++c) {
          const V u = load(group + c * length + i);
          store(hn::NegMulAdd(pull[c], sum, u), group + c * length + i);
          sum = hn::MulAdd(weighted[c], u, sum);
        }
        store(sum, gain + i);
      }
    }
  }
}

template <int Vectors>
HWY_INLINE void outer_tile(double* upper, int first, std::size_t row, const double* vectors,
                           std::size_t stride, int count) {
  double* tile = upper + Triangle::offset(first) + row;
  const std::size_t length = length_at(first);
  V sums[4][Vectors];
  HWY_UNROLL(4) for (int c = 0; c < 4; ++c) {
    HWY_UNROLL(4)
    for (int v = 0; v < Vectors; ++v) sums[c][v] = load(tile + c * length + v * kWidth);
  }
  multiply_tile(
      vectors + first, 1, static_cast<std::ptrdiff_t>(stride), count,
      [&](int k) HWY_ATTR { return vectors + k * stride + row; }, sums);
  HWY_UNROLL(4) for (int c = 0; c < 4; ++c) {
    HWY_UNROLL(4)
    for (int v = 0; v < Vectors; ++v) store(sums[c][v], tile + c * length + v * kWidth);
  }
}

void add_outer_kernel(double* upper, int size, const double* vectors, int count) {
  constexpr int kMost = kWidth == 8 ? 4 : 2;
  const std::size_t stride = padded(size);
  // A strip of rows of all the vectors stays in the cache while the columns pass.
  for (std::size_t row = 0; row < stride; row += kMost * kWidth) {
    for (int first = static_cast<int>(row / 8 * 8); first < size; first += 4) {
      const std::size_t left = std::min<std::size_t>((length_at(first) - row) / kWidth, kMost);
      if (left == kMost) {
        outer_tile<kMost>(upper, first, row, vectors, stride, count);
        continue;
      }
      if (left >= 2) outer_tile<2>(upper, first, row, vectors, stride, count);
      if (left % 2 == 1)
        outer_tile<1>(upper, first, row + (left - 1) * kWidth, vectors, stride, count);
    }
  }
}

void square_roots_kernel(const double* from, double* to, int size) {
  for (std::size_t i = 0; i < static_cast<std::size_t>(size); i += kWidth) {
    store(hn::Sqrt(load(from + i)), to + i);
  }
}

}  // namespace flexplore::detail::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace flexplore::detail {

HWY_EXPORT(project_kernel);
HWY_EXPORT(overlap_kernel);
HWY_EXPORT(combine_kernel);
HWY_EXPORT(update_kernel);
HWY_EXPORT(add_outer_kernel);
HWY_EXPORT(square_roots_kernel);

void kernel::project(const double* upper, int columns, const double* scales, const double* vectors,
                     std::size_t stride, int count, double* out, std::ptrdiff_t out_stride) {
  HWY_DYNAMIC_DISPATCH(project_kernel)(upper, columns, scales, vectors, stride, count, out,
                                       out_stride);
}
void kernel::overlap(const double* vectors, std::size_t stride, int count, double* out,
                     std::ptrdiff_t out_stride) {
  HWY_DYNAMIC_DISPATCH(overlap_kernel)(vectors, stride, count, out, out_stride);
}
void kernel::combine(const double* upper, int columns, const double* weights, double* out) {
  HWY_DYNAMIC_DISPATCH(combine_kernel)(upper, columns, weights, out);
}
void kernel::update(double* upper, double* diagonal, int size, const double* vectors, int count,
                    double* gains, double* growth) {
  HWY_DYNAMIC_DISPATCH(update_kernel)(upper, diagonal, size, vectors, count, gains, growth);
}
void kernel::add_outer(double* upper, int size, const double* vectors, int count) {
  HWY_DYNAMIC_DISPATCH(add_outer_kernel)(upper, size, vectors, count);
}
void kernel::square_roots(const double* from, double* to, int size) {
  HWY_DYNAMIC_DISPATCH(square_roots_kernel)(from, to, size);
}

}  // namespace flexplore::detail
#endif
