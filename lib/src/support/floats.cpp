// clang-format off
#include "support/simd.hpp"
#include "support/floats.hpp"

#include <algorithm>
#include <cmath>

#include "support/require.hpp"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "support/floats.cpp"
#include <hwy/foreach_target.h>

#include <hwy/highway.h>
// clang-format on

HWY_BEFORE_NAMESPACE();
namespace flexplore::detail::HWY_NAMESPACE {

namespace hn = hwy::HWY_NAMESPACE;
using Eight = hn::CappedTag<float, 8>;

struct FloatProduct {
  Floats::View left;
  const float* right;
  float* out;
  std::ptrdiff_t right_stride, out_stride;
  float kept;
};

template <int Rows, int Vectors, class Tag>
HWY_INLINE void multiply_floats(Tag tag, const FloatProduct p, int row, int column) {
  constexpr auto kLanes = static_cast<std::ptrdiff_t>(hn::MaxLanes(Tag()));
  hn::Vec<Tag> sums[Rows][Vectors];
  HWY_UNROLL(8) for (int r = 0; r < Rows; ++r) {
    HWY_UNROLL(4) for (int v = 0; v < Vectors; ++v) sums[r][v] = hn::Zero(tag);
  }
  const float* left = p.left.data + row * p.left.row_stride;
  const float* right = p.right + column;
  for (int k = p.left.columns; k > 0; --k, left += p.left.column_stride, right += p.right_stride) {
    hn::Vec<Tag> x[Vectors];
    HWY_UNROLL(4) for (int v = 0; v < Vectors; ++v) x[v] = hn::LoadU(tag, right + v * kLanes);
    HWY_UNROLL(8) for (int r = 0; r < Rows; ++r) {
      const auto factor = hn::Set(tag, left[r * p.left.row_stride]);
      HWY_UNROLL(4) for (int v = 0; v < Vectors; ++v) {
        sums[r][v] = hn::MulAdd(factor, x[v], sums[r][v]);
      }
    }
  }
  HWY_UNROLL(8) for (int r = 0; r < Rows; ++r) {
    HWY_UNROLL(4) for (int v = 0; v < Vectors; ++v) {
      float* const out = p.out + (row + r) * p.out_stride + column + v * kLanes;
      const auto sum = sums[r][v];
      hn::StoreU(p.kept == 0 ? sum : hn::MulAdd(hn::Set(tag, p.kept), hn::LoadU(tag, out), sum),
                 tag, out);
    }
  }
}

/// Takes panels of this many vectors while they fit, in tiles that fill the registers.
template <int Rows, int Vectors, class Tag>
HWY_NOINLINE int multiply_panels(Tag tag, const FloatProduct p, int column, int columns) {
  constexpr auto kPanel = static_cast<int>(Vectors * hn::MaxLanes(Tag()));
  for (; column + kPanel <= columns; column += kPanel) {
    int row = 0;
    for (; row + Rows <= p.left.rows; row += Rows)
      multiply_floats<Rows, Vectors>(tag, p, row, column);
    for (; Rows > 4 && row + 4 <= p.left.rows; row += 4)
      multiply_floats<4, Vectors>(tag, p, row, column);
    for (; row < p.left.rows; ++row) multiply_floats<1, Vectors>(tag, p, row, column);
  }
  return column;
}

void accumulate_floats(const Floats::View& left, const Floats& right, float kept, Floats& out) {
  const FloatProduct p{left, right.row(0), out.row(0), right.stride(), out.stride(), kept};
  const hn::CappedTag<float, 16> widest;
  const int columns = padded(right.columns());
  int column = multiply_panels<4, 3>(widest, p, 0, columns);
  column = multiply_panels<6, 2>(widest, p, column, columns);
  column = multiply_panels<8, 1>(widest, p, column, columns);
  multiply_panels<8, 1>(Eight(), p, column, columns);
}

HWY_INLINE float dot_floats(const float* a, const float* b, int count) {
  const Eight tag;
  const auto lanes = static_cast<int>(hn::Lanes(tag));
  auto even = hn::Zero(tag), odd = even;
  int i = 0;
  for (; i + 2 * lanes <= count; i += 2 * lanes) {
    even = hn::MulAdd(hn::LoadU(tag, a + i), hn::LoadU(tag, b + i), even);
    odd = hn::MulAdd(hn::LoadU(tag, a + i + lanes), hn::LoadU(tag, b + i + lanes), odd);
  }
  if (i < count) even = hn::MulAdd(hn::LoadU(tag, a + i), hn::LoadU(tag, b + i), even);
  return hn::GetLane(hn::SumOfLanes(tag, even + odd));
}

float dot_with_row(const Floats& matrix, int row, const Floats& other) {
  return dot_floats(matrix.row(row), other.row(0), padded(other.columns()));
}

/// Copies whole tiles of 4 x 4 from a view whose columns are contiguous. Returns their rows.
int transpose_tiles([[maybe_unused]] const Floats::View& given, [[maybe_unused]] Floats& out) {
#if HWY_TARGET == HWY_SCALAR
  return 0;
#else
  const hn::FixedTag<float, 4> tag;
  const Floats::View from = given;
  const std::ptrdiff_t stride = out.stride();
  int i = 0;
  for (; i + 4 <= from.rows; i += 4) {
    float* const to = out.row(i);
    for (int j = 0; j < from.columns; j += 4) {
      const auto column = [&](int k) HWY_ATTR {
        return j + k < from.columns ? hn::LoadU(tag, from.data + (j + k) * from.column_stride + i)
                                    : hn::Zero(tag);
      };
      const auto a = column(0), b = column(1), c = column(2), d = column(3);
      const auto low_ab = hn::InterleaveLower(tag, a, b), high_ab = hn::InterleaveUpper(tag, a, b);
      const auto low_cd = hn::InterleaveLower(tag, c, d), high_cd = hn::InterleaveUpper(tag, c, d);
      hn::StoreU(hn::ConcatLowerLower(tag, low_cd, low_ab), tag, to + j);
      hn::StoreU(hn::ConcatUpperUpper(tag, low_cd, low_ab), tag, to + stride + j);
      hn::StoreU(hn::ConcatLowerLower(tag, high_cd, high_ab), tag, to + 2 * stride + j);
      hn::StoreU(hn::ConcatUpperUpper(tag, high_cd, high_ab), tag, to + 3 * stride + j);
    }
  }
  return i;
#endif
}

/// y -= a x, from `first` to `end`, both multiples of 8.
HWY_INLINE void subtract_floats(float a, const float* x, float* y, int first, int end) {
  const Eight tag;
  for (int i = first; i < end; i += static_cast<int>(hn::Lanes(tag))) {
    hn::StoreU(hn::NegMulAdd(hn::Set(tag, a), hn::LoadU(tag, x + i), hn::LoadU(tag, y + i)), tag,
               y + i);
  }
}

/// Modified Gram-Schmidt loses as many digits as the rows are ill-conditioned. A second pass
/// starts from rows that are not.
void orthonormalise_floats(Floats& rows) {
  const int size = rows.rows(), end = padded(size);
  for (int pass = 0; pass < 2; ++pass) {
    for (int i = 0; i < size; ++i) {
      float* const row = rows.row(i);
      const float scale = 1 / std::sqrt(dot_floats(row, row, end) + 1e-30F);
      for (int j = 0; j < end; ++j) row[j] *= scale;
      for (int later = i + 1; later < size; ++later)
        subtract_floats(dot_floats(row, rows.row(later), end), row, rows.row(later), 0, end);
    }
  }
}

/// Gaussian elimination, with each step also done to the identity.
void invert_root_of_floats(Floats& matrix, Floats& root) {
  const int size = matrix.rows(), end = padded(size);
  for (int i = 0; i < size; ++i) {
    std::fill_n(root.row(i), end, 0);
    root.row(i)[i] = 1;
  }
  for (int i = 0; i < size; ++i) {
    const float* const row = matrix.row(i);
    const float pivot = std::max(1e-30F, row[i]);
    for (int later = i + 1; later < size; ++later) {
      subtract_floats(row[later] / pivot, row, matrix.row(later), later / 8 * 8, end);
      subtract_floats(row[later] / pivot, root.row(i), root.row(later), 0, padded(i + 1));
    }
    const float scale = 1 / std::sqrt(pivot);
    for (int j = 0; j <= i; ++j) root.row(i)[j] *= scale;
  }
}

}  // namespace flexplore::detail::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace flexplore::detail {

HWY_EXPORT(accumulate_floats);
HWY_EXPORT(dot_with_row);
HWY_EXPORT(transpose_tiles);
HWY_EXPORT(orthonormalise_floats);
HWY_EXPORT(invert_root_of_floats);

Floats& multiply(const Floats::View& left, const Floats& right, Floats& out) {
  accumulate(left, right, 0, out.reshape(left.rows, right.columns()));
  return out;
}
void accumulate(const Floats::View& left, const Floats& right, float kept, Floats& out) {
  HWY_DYNAMIC_DISPATCH(accumulate_floats)(left, right, kept, out);
}
float dot(const Floats& matrix, int row, const Floats& other) {
  return HWY_DYNAMIC_DISPATCH(dot_with_row)(matrix, row, other);
}
void orthonormalise(Floats& rows) { HWY_DYNAMIC_DISPATCH(orthonormalise_floats)(rows); }
void invert_root(Floats& matrix, Floats& root) {
  HWY_DYNAMIC_DISPATCH(invert_root_of_floats)(matrix, root);
}

Floats& Floats::assign(const View& from) {
  reshape(from.rows, from.columns);
  for (int i = 0; i < rows_; ++i) std::fill_n(row(i) + padded(columns_) - 8, 8, 0);
  const int done = from.row_stride == 1 ? HWY_DYNAMIC_DISPATCH(transpose_tiles)(from, *this) : 0;
  for (int i = done; i < rows_; ++i) {
    for (int j = 0; j < columns_; ++j)
      row(i)[j] = from.data[i * from.row_stride + j * from.column_stride];
  }
  return *this;
}

void Floats::copy(const Floats& from, float factor) {
  for (int i = 0; i < rows_; ++i) {
    std::transform(from.row(i), from.row(i) + padded(columns_), row(i),
                   [=](float value) { return factor * value; });
  }
}

void Floats::serialize(Archive& archive) {
  Matrix values = map().cast<double>();
  archive.numbers(values);
  require(values.cwiseAbs().maxCoeff() < 1e38, "the checkpoint has a value that is too large");
  map() = values.cast<float>();
}

}  // namespace flexplore::detail
#endif
