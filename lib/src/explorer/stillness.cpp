#include "explorer/stillness.hpp"

#include <algorithm>
#include <cmath>

namespace flexplore::detail {
namespace {

/// A small deviation, as a share of the range: at first, and after the longest wait.
constexpr double kFirstTolerance = 0.01, kLastTolerance = 0.05;
constexpr int kLongestWait = 400;
/// Of that, the share that a trend may be.
constexpr double kTrendShare = 0.2;
/// Any sinusoid correlates by a half with itself one or two steps before.
constexpr double kWhiteCorrelation = 0.45;
constexpr double kLargestReading = 1e15;

}  // namespace

Stillness::Stillness(int readings)
    : latest_(Matrix::Zero(kWindow, readings)),
      lowest_(Vector::Constant(readings, kLargestReading)),
      highest_(-lowest_),
      missed_(Vector::Constant(readings, kWindow)) {}

void Stillness::note(VectorIn reading, const Sensors& sensors, bool rests) {
  waited_ = rests ? std::min(waited_ + 1, kLongestWait) : 0;
  for (int j = 0; j < reading.size(); ++j) {
    double* const values = latest_.col(j).data();
    if (rests) std::copy(values + 1, values + kWindow, values);
    missed_[j] = std::abs(reading[j]) < kLargestReading ? 0 : missed_[j] + 1;
    if (missed_[j] > 0) continue;
    double& last = values[kWindow - 1];
    last += sensors.difference(j, reading[j], last);
    lowest_[j] = std::min(lowest_[j], last);
    highest_[j] = std::max(highest_[j], last);
  }
}

bool Stillness::is_still() const {
  // A sensor that has fallen silent shows no motion either.
  if (waited_ < kWindow || 2 * missed_.maxCoeff() > kWindow) return false;
  const double share = std::lerp(kFirstTolerance, kLastTolerance,
                                 1.0 * (waited_ - kWindow) / (kLongestWait - kWindow));
  for (Eigen::Index j = 0; j < latest_.cols(); ++j) {
    const Eigen::Matrix<double, kWindow, 1> values = latest_.col(j).array() - latest_.col(j).mean();
    const double squares = values.squaredNorm(), deviation = std::sqrt(squares / kWindow);
    const double tolerance = share * (highest_[j] - lowest_[j]);
    const auto is_white_at = [&](int lag) {
      return std::abs(values.head(kWindow - lag).dot(values.tail(kWindow - lag))) <=
             kWhiteCorrelation * squares;
    };
    // White noise would set the two halves' means apart by three of their errors, at most.
    const double trend = 2 * std::abs(values.head(kWindow / 2).mean());
    if (trend > kTrendShare * tolerance + 6 * deviation / std::sqrt(kWindow) ||
        (deviation > tolerance && !(is_white_at(1) && is_white_at(2)))) {
      return false;
    }
  }
  return true;
}

void Stillness::serialize(Archive& archive) {
  archive.numbers(latest_);
  for (Vector* part : {&lowest_, &highest_, &missed_}) archive.numbers(*part);
  archive.integer(waited_, 0, kLongestWait);
}

}  // namespace flexplore::detail
