// clang-format off
#include "support/simd.hpp"
#include "support/product.hpp"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "support/product.cpp"
#include <hwy/foreach_target.h>

#include <hwy/highway.h>
// clang-format on

HWY_BEFORE_NAMESPACE();
namespace flexplore::detail::HWY_NAMESPACE {

namespace hn = hwy::HWY_NAMESPACE;

/// The rows from `row` on of some columns, in vectors of at most this many lanes, and what is left
/// in narrower ones.
template <int Columns, std::size_t Lanes>
HWY_INLINE void add_columns(const Product& p, Eigen::Index row, Eigen::Index column) {
  const hn::CappedTag<double, Lanes> tag;
  const auto width = static_cast<Eigen::Index>(hn::Lanes(tag));
  const Product own = p;  // a local copy cannot change with `out`, so it stays in registers
  for (; row + width <= own.rows; row += width) {
    hn::Vec<decltype(tag)> sums[Columns];
    HWY_UNROLL(8) for (int c = 0; c < Columns; ++c) sums[c] = hn::Zero(tag);
    for (Eigen::Index l = 0; l < own.terms; ++l) {
      const auto left = hn::LoadU(tag, own.left + l * own.left_stride + row);
      const double* const right = own.right + l * own.term_stride + column * own.column_stride;
      HWY_UNROLL(8) for (int c = 0; c < Columns; ++c) {
        sums[c] = hn::MulAdd(hn::Set(tag, right[c * own.column_stride]), left, sums[c]);
      }
    }
    HWY_UNROLL(8) for (int c = 0; c < Columns; ++c) {
      double* const out = own.out + (column + c) * own.out_stride + row;
      hn::StoreU(hn::MulAdd(hn::Set(tag, own.factor), sums[c], hn::LoadU(tag, out)), tag, out);
    }
  }
  if constexpr (Lanes > 1) add_columns<Columns, Lanes / 2>(p, row, column);
}

void add_whole_product(const Product& p) {
  Eigen::Index column = 0;
  for (; column + 8 <= p.columns; column += 8) add_columns<8, 8>(p, 0, column);
  for (; column + 2 <= p.columns; column += 2) add_columns<2, 8>(p, 0, column);
  if (column < p.columns) add_columns<1, 8>(p, 0, column);
}

}  // namespace flexplore::detail::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace flexplore::detail {

HWY_EXPORT(add_whole_product);

void Product::add() const { HWY_DYNAMIC_DISPATCH(add_whole_product)(*this); }

}  // namespace flexplore::detail
#endif
