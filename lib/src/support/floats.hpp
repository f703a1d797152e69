#pragma once

#include <Eigen/Core>

#include "flexplore/extend.hpp"
#include "support/aligned.hpp"

namespace flexplore::detail {

/// A matrix in single precision, by rows. Each row is padded with zeros to a multiple of 8, so the
/// kernels need no remainder loops.
class Floats {
 public:
  using Dense = Eigen::Matrix<float, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
  using Map = Eigen::Map<Dense, Eigen::Unaligned, Eigen::OuterStride<>>;
  using ConstMap = Eigen::Map<const Dense, Eigen::Unaligned, Eigen::OuterStride<>>;

  /// A matrix or its transpose, as the left factor of a product.
  struct View {
    const float* data;
    int rows, columns;
    std::ptrdiff_t row_stride, column_stride;
  };

  Floats(int rows, int columns) : data_(room_for(rows, columns)) { reshape(rows, columns); }
  /// Gives work space another shape, no larger than its first. Its values mean nothing then.
  Floats& reshape(int rows, int columns) {
    rows_ = rows;
    columns_ = columns;
    stride_ = stride_for(columns);
    return *this;
  }

  [[nodiscard]] int rows() const { return rows_; }
  [[nodiscard]] int columns() const { return columns_; }
  [[nodiscard]] std::ptrdiff_t stride() const { return stride_; }
  [[nodiscard]] float* row(int i) { return data_.data() + i * stride_; }
  [[nodiscard]] const float* row(int i) const { return data_.data() + i * stride_; }
  [[nodiscard]] Map map() { return {row(0), rows_, columns_, Eigen::OuterStride<>(stride_)}; }
  [[nodiscard]] ConstMap map() const {
    return {row(0), rows_, columns_, Eigen::OuterStride<>(stride_)};
  }
  [[nodiscard]] View view() const { return {row(0), rows_, columns_, stride_, 1}; }
  [[nodiscard]] View transposed() const { return {row(0), columns_, rows_, 1, stride_}; }

  /// Takes the shape and the values of a view.
  Floats& assign(const View& from);
  /// Takes the values of a matrix of this shape, times a factor.
  void copy(const Floats& from, float factor = 1);
  void serialize(Archive& archive);

 private:
  /// Rows that lie a large power of two apart would compete for the same sets of the cache.
  static int stride_for(int columns) {
    return padded(columns) + (padded(columns) % 128 == 0 ? 16 : 0);
  }
  static std::size_t room_for(int rows, int columns) {
    return static_cast<std::size_t>(rows) * (padded(columns) + 16);
  }

  std::vector<float, CacheAligned<float>> data_;
  int rows_ = 0, columns_ = 0;
  std::ptrdiff_t stride_ = 0;
};

/// out = left right, in that shape. It returns `out`, which must not be a factor.
Floats& multiply(const Floats::View& left, const Floats& right, Floats& out);
/// out = kept out + left right.
void accumulate(const Floats::View& left, const Floats& right, float kept, Floats& out);

/// The product of one row of a matrix and a single row.
float dot(const Floats& matrix, int row, const Floats& other);

/// Makes the rows of a square matrix orthonormal, each against those before it.
void orthonormalise(Floats& rows);
/// Finds the lower triangular R for which R'R is the inverse of a positive definite matrix. It
/// overwrites that matrix.
void invert_root(Floats& matrix, Floats& root);

}  // namespace flexplore::detail
