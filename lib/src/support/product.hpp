#pragma once

#include <Eigen/Core>
#include <type_traits>

namespace flexplore::detail {

/// out += factor left right. The columns of `out` and `left` are contiguous.
struct Product {
  /// With the widest vectors that the processor has.
  void add() const;

  double* out;
  const double *left, *right;
  double factor;
  Eigen::Index rows, terms, columns;
  Eigen::Index out_stride, left_stride, term_stride, column_stride;
};

/// out += factor left right, for Eigen matrices or blocks of doubles or of lanes. It never
/// allocates, and `out` must not overlap the others.
template <class Out, class Left, class Right, class Factor = double>
void add_product(Out&& out, const Left& left, const Right& right, const Factor& factor = 1) {
  using Number = Left::Scalar;
  if constexpr (std::is_same_v<Number, double> &&
                (unsigned{Left::Flags} & unsigned{Right::Flags} & Eigen::DirectAccessBit) != 0) {
    // Shorter columns do not repay the call.
    if (left.rows() >= 6 && left.rowStride() == 1 && out.rowStride() == 1) {
      return Product{
          out.data(),       left.data(),       right.data(),     static_cast<double>(factor),
          left.rows(),      left.cols(),       right.cols(),     out.colStride(),
          left.colStride(), right.rowStride(), right.colStride()}
          .add();
    }
  }
  for (Eigen::Index k = 0; k < right.cols(); ++k) {
    for (Eigen::Index i = 0; i < left.rows(); ++i) {
      Number sum = left(i, 0) * right(0, k);
      for (Eigen::Index l = 1; l < left.cols(); ++l) sum += left(i, l) * right(l, k);
      out(i, k) += factor * sum;
    }
  }
}

}  // namespace flexplore::detail
