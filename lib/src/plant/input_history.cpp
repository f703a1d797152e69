#include "plant/input_history.hpp"

#include <algorithm>

namespace flexplore::detail {

InputHistory::InputHistory(VectorIn rest, const DelayLine& delay_line)
    : queue_(rest.replicate(1, delay_line.first + delay_line.count)), asked_(rest) {}

void InputHistory::send(VectorIn u) {
  const int length = static_cast<int>(queue_.cols());
  newest_ = (newest_ == 0 ? length : newest_) - 1;
  known_ = std::min(known_ + 1, length);
  queue_.col(newest_) = asked_ = u;
}

void InputHistory::write_row(const DelayLine& delay_line, VectorOut inputs) const {
  const Eigen::Index m = asked_.size();
  for (int i = 0; i < delay_line.count; ++i)
    inputs.segment(i * m, m) = applied(delay_line.first + i);
  if (delay_line.open) inputs[delay_line.count * m] = known_;
}

void InputHistory::play_out(Dynamics& dynamics, double delay, MatrixOut points) const {
  const Eigen::Index m = asked_.size();
  for (int lag = static_cast<int>(std::ceil(delay)) - 1; lag >= 0; --lag) {
    const double duration = std::min(delay - lag, 1.0) * dynamics.dt();
    points.rightCols(m).rowwise() = applied(lag).transpose();
    dynamics.advance(points, points.leftCols(points.cols() - m), {&duration, 1});
  }
}

void InputHistory::serialize(Archive& archive) {
  const int length = static_cast<int>(queue_.cols());
  archive.numbers(queue_);
  archive.numbers(asked_);
  if (archive.version() < 2) {
    known_ = length;
    return;
  }
  archive.integer(newest_, 0, length - 1);
  archive.integer(known_, 0, length);
}

}  // namespace flexplore::detail
