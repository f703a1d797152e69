#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "flexplore/extend.hpp"
#include "flexplore/log.hpp"
#include "plant/delay_line.hpp"

namespace flexplore::detail {

/// The latest readings, in order, each with the period that led up to it.
class Samples {
 public:
  struct Sample {
    /// The period's inputs, as a delay line describes them. Its state is a guess of that at the
    /// reading.
    Eigen::Map<const Vector> point;
    Eigen::Map<const Vector> reading;  ///< NaN where it is missing
    double duration;                   ///< 0 for a jump

    [[nodiscard]] bool is_jump() const { return duration == 0; }
  };

  Samples(int capacity, int columns, int sensors)
      : data_(Matrix::Zero(columns + sensors + 1, capacity)), columns_(columns) {}

  [[nodiscard]] int capacity() const { return static_cast<int>(data_.cols()); }
  [[nodiscard]] int size() const { return size_; }
  /// 0 is the oldest.
  [[nodiscard]] Sample operator[](int index) const {
    const double* const column = data_.col(place(index)).data();
    return {{column, columns_},
            {column + columns_, data_.rows() - columns_ - 1},
            column[data_.rows() - 1]};
  }
  /// The guess of a sample's state.
  [[nodiscard]] auto guess(int index, int states) { return data_.col(place(index)).head(states); }
  [[nodiscard]] auto reading(int index) {
    return data_.col(place(index)).segment(columns_, data_.rows() - columns_ - 1);
  }

  /// What led up to the oldest sample may have been dropped.
  void begin_with_jump() { data_(data_.rows() - 1, oldest_) = 0; }

  /// Adds a sample, in place of the oldest if there is no room.
  void push(VectorIn point, VectorIn reading, double duration) {
    data_.col(place(size_)) << point, reading, duration;
    if (size_ < capacity()) {
      ++size_;
    } else {
      oldest_ = place(1);
    }
  }

  void serialize(Archive& archive) {
    archive.integer(size_, 0, capacity());
    archive.integer(oldest_, 0, size_ == capacity() ? size_ - 1 : 0);
    // An archive holds only finite numbers.
    constexpr double kMissing = 1e300;
    Matrix stored = data_.leftCols(size_).array().isNaN().select(kMissing, data_.leftCols(size_));
    archive.numbers(stored);
    data_.leftCols(size_) = (stored.array() == kMissing).select(std::nan(""), stored);
  }

 private:
  [[nodiscard]] int place(int index) const {
    return oldest_ + index - (oldest_ + index >= capacity() ? capacity() : 0);
  }

  Matrix data_;
  int columns_;
  int size_ = 0, oldest_ = 0;
};

/// Writes the inputs of the period that starts at a row of a log, as the delay line has them after
/// the state. One from before `since`, the first row of its stretch, is guessed to be the one
/// there.
inline void write_inputs(const Log& log, std::int64_t row, std::int64_t since,
                         const DelayLine& delay_line, VectorOut inputs) {
  const Eigen::Index m = std::ssize(log.columns.inputs);
  const auto rows = log.points();
  for (int i = 0; i < delay_line.count; ++i) {
    inputs.segment(i * m, m) = rows.row(std::max(since, row - delay_line.first - i)).tail(m);
  }
  if (delay_line.open) inputs[inputs.size() - 1] = static_cast<double>(row - since + 1);
}

/// The readings of a row. A missing one is that sensor's first in the rows from `first` to `last`.
inline Vector filled_readings(const Log& log, std::int64_t row, std::int64_t first,
                              std::int64_t last) {
  const auto rows = log.points().leftCols(std::ssize(log.columns.states));
  Vector readings = rows.row(row);
  for (; first <= last && readings.hasNaN(); ++first) {
    readings = readings.array().isNaN().select(rows.row(first).transpose(), readings);
  }
  return readings;
}

/// Adds the rows from `first` to `last` of a stretch. They start with a jump to about `guess`.
inline void push_rows(const Log& log, std::int64_t first, std::int64_t last, std::int64_t since,
                      const DelayLine& delay_line, VectorIn guess, Samples& samples) {
  const auto d = static_cast<int>(guess.size());
  Vector point(delay_line.columns(d, static_cast<int>(log.columns.inputs.size())));
  point.head(d) = guess;
  for (std::int64_t row = first; row <= last; ++row) {
    write_inputs(log, row - 1, since, delay_line, point.tail(point.size() - d));
    samples.push(point, log.points().row(row).head(std::ssize(log.columns.states)),
                 row == first ? 0 : log.times[row] - log.times[row - 1]);
  }
}

}  // namespace flexplore::detail
