#pragma once

#include <algorithm>

#include "flexplore/extend.hpp"

namespace flexplore::detail {

/// The latest transitions, in no particular order: each is a point, as a DelayLine describes it,
/// and the mean rate that was measured from there.
class Transitions {
 public:
  Transitions(int capacity, int states, int columns)
      : data_(Matrix::Zero(capacity, columns + states)), states_(states) {}

  [[nodiscard]] int size() const { return size_; }
  [[nodiscard]] bool full() const { return size_ == data_.rows(); }
  [[nodiscard]] int capacity() const { return static_cast<int>(data_.rows()); }
  /// The row of the i-th oldest, if all came through push.
  [[nodiscard]] int row_of(int i) const { return full() ? (next_ + i) % size_ : i; }
  [[nodiscard]] auto points() const { return data_.topLeftCorner(size_, data_.cols() - states_); }
  [[nodiscard]] auto rates() const { return data_.topRightCorner(size_, states_); }

  /// Adds a transition, in place of the oldest if the window is full. Returns its row.
  int push(VectorIn z, VectorIn rate) {
    const int row = next_;
    set(row, z, rate);
    next_ = row + 1 == data_.rows() ? 0 : row + 1;
    size_ = std::max(size_, row + 1);
    return row;
  }
  void set(int row, VectorIn z, VectorIn rate) {
    data_.row(row) << z.transpose(), rate.transpose();
  }
  void clear() { size_ = next_ = 0; }

  /// Takes back the last push. In a full window, the transition before it fills the gap.
  void undo(int row) {
    next_ = row;
    if (full() && size_ > 1) {
      data_.row(row) = data_.row((row + size_ - 1) % size_);
    } else {
      size_ = row;
    }
  }

  void serialize(Archive& archive) {
    archive.integer(size_, 0, capacity());
    archive.integer(next_, full() ? 0 : size_, std::min(size_, capacity() - 1));
    archive.numbers(data_.topRows(size_));
  }

 private:
  Matrix data_;
  int states_;
  int size_ = 0, next_ = 0;
};

}  // namespace flexplore::detail
