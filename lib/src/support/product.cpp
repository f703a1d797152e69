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

/// The rows from `row` on of some columns, in tiles of so many vectors of at most this many lanes,
/// and what is left in smaller ones.
template <int Columns, int Vectors, std::size_t Lanes>
HWY_INLINE void add_columns(const Product& p, Eigen::Index row, Eigen::Index column) {
  const hn::CappedTag<double, Lanes> tag;
  const auto width = static_cast<Eigen::Index>(hn::Lanes(tag));
  const Product own = p;  // a local copy cannot change with `out`, so it stays in registers
  for (; row + Vectors * width <= own.rows; row += Vectors * width) {
    hn::Vec<decltype(tag)> sums[Columns * Vectors];
    HWY_UNROLL(10) for (auto& sum : sums) sum = hn::Zero(tag);
    for (Eigen::Index l = 0; l < own.terms; ++l) {
      const double* const left = own.left + l * own.left_stride + row;
      const double* const right = own.right + l * own.term_stride + column * own.column_stride;
      HWY_UNROLL(10) for (int i = 0; i < Columns * Vectors; ++i) {
        sums[i] = hn::MulAdd(hn::Set(tag, right[i / Vectors * own.column_stride]),
                             hn::LoadU(tag, left + i % Vectors * width), sums[i]);
      }
    }
    HWY_UNROLL(10) for (int i = 0; i < Columns * Vectors; ++i) {
      double* const out =
          own.out + (column + i / Vectors) * own.out_stride + row + i % Vectors * width;
      hn::StoreU(hn::MulAdd(hn::Set(tag, own.factor), sums[i], hn::LoadU(tag, out)), tag, out);
    }
  }
  if constexpr (Vectors > 1) {
    add_columns<Columns, 1, Lanes>(p, row, column);
  } else if constexpr (Lanes > 1) {
    add_columns<Columns, 1, Lanes / 2>(p, row, column);
  }
}

/// Ten sums keep the multipliers busy, and leave registers for the operands.
void add_whole_product(const Product& p) {
  Eigen::Index column = 0;
  for (; column + 5 <= p.columns; column += 5) add_columns<5, 2, 8>(p, 0, column);
  const Eigen::Index left = p.columns - column;
  if (left == 4) add_columns<4, 2, 8>(p, 0, column);
  if (left == 3) add_columns<3, 2, 8>(p, 0, column);
  if (left == 2) add_columns<2, 2, 8>(p, 0, column);
  if (left == 1) add_columns<1, 2, 8>(p, 0, column);
}

}  // namespace flexplore::detail::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace flexplore::detail {

HWY_EXPORT(add_whole_product);

void Product::add() const { HWY_DYNAMIC_DISPATCH(add_whole_product)(*this); }

}  // namespace flexplore::detail
#endif
