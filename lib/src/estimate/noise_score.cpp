#include "estimate/noise_score.hpp"

#include <algorithm>
#include <cmath>

#include "estimate/kalman_recursion.hpp"

namespace flexplore::detail {
namespace {

/// 16 MB. Where the tape is cut, the score stays unbiased, and only loses what links the parts.
constexpr Eigen::Index kMostTaped = Eigen::Index{1} << 21;

}  // namespace

NoiseScore::NoiseScore(const Plant& plant, int rows)
    : d_(plant.dynamics.model().states()),
      p_(plant.sensors.size()),
      size_(d_),
      tape_(Matrix::Zero(place_of(plant.sensors.size()),
                         std::clamp<Eigen::Index>(kMostTaped / place_of(plant.sensors.size()), 2,
                                                  std::max(rows, 2)))),
      transition_(plant.dynamics.model().states(), plant.dynamics.integrator()),
      r_(2 * d_),
      n_(2 * d_, 2 * d_),
      later_(p_ + 2 * d_, 2 * d_),
      observed_(later_.rows()),
      expected_(later_.rows()),
      halves_(later_.rows(), later_.rows()),
      covariance_(2 * d_),
      overlaps_(later_.rows()),
      unit_(Vector::Ones(1)),
      scratch_(later_) {
  clear(d_);
}

void NoiseScore::clear(Eigen::Index filtered_states) {
  size_ = filtered_states;
  rows_ = is_sweeping_ = 0;
  observed_.setZero();
  expected_.setZero();
  halves_.setZero();
  forget_later_rows();
}

void NoiseScore::forget_later_rows() {
  r_.setZero();
  n_.setZero();
  later_.setZero();
}

void NoiseScore::add_jump() { tape_.col(rows_++).setZero(); }

void NoiseScore::add_step(MatrixIn by_state, double periods) {
  add_jump();
  tape_(0, rows_ - 1) = periods;
  Matrix::Map(&tape_(1, rows_ - 1), d_, d_) = by_state;
}

void NoiseScore::add_reading(int sensor, VectorIn slope, VectorIn gain, double innovation,
                             double variance) {
  tape_.col(rows_ - 1).segment(place_of(sensor), 2 + d_ + size_) << 1 / variance, innovation, slope,
      gain;
}

/// `overlaps_` holds the covariance of the smoothed push with each score so far, and `covariance_`
/// that of r with it.
void NoiseScore::add_smoothed(Eigen::Index index, double weight, double value, double variance) {
  const Eigen::Index count = p_ + size_;
  const double weighted = weight * value;
  observed_[index] += weighted * value;
  expected_[index] += weight * variance;
  halves_.col(index).head(count) += weighted * overlaps_.head(count);
  halves_(index, index) += weighted * weighted * variance / 2;
  later_.row(index).head(size_) += weighted * covariance_.head(size_).transpose();
}

void NoiseScore::sweep_reading(int sensor, const double* entry) {
  const double precision = entry[0];
  if (precision == 0) return;
  const auto slope = Vector::Map(entry + 2, d_), gain = Vector::Map(entry + 2 + d_, size_);
  auto n = n_.topLeftCorner(size_, size_);
  auto later = later_.topLeftCorner(p_ + size_, size_);
  auto covariance = covariance_.head(size_);
  auto overlaps = overlaps_.head(later.rows());
  covariance.setZero();
  overlaps.setZero();
  add_product(covariance, n, gain, -1);
  add_product(overlaps, later, gain, -1);
  const double value = precision * entry[1] - gain.dot(r_.head(size_));
  const double variance = precision - gain.dot(covariance);
  covariance.head(d_) += variance / 2 * slope;
  for (Eigen::Index k = 0; k < d_; ++k) {
    if (slope[k] == 0) continue;
    r_[k] += slope[k] * value;
    n.col(k) += slope[k] * covariance;
    n.row(k) += slope[k] * covariance.transpose();
    later.col(k) += slope[k] * overlaps;
  }
  covariance.head(d_) += variance / 2 * slope;
  add_smoothed(sensor, 1, value, variance);
}

void NoiseScore::sweep_push(Eigen::Index index, double weight, Eigen::Index first, VectorIn along) {
  auto covariance = covariance_.head(size_);
  auto overlaps = overlaps_.head(p_ + size_);
  covariance.setZero();
  overlaps.setZero();
  add_product(covariance, n_.block(0, first, size_, along.size()), along);
  add_product(overlaps, later_.block(0, first, overlaps.size(), along.size()), along);
  add_smoothed(index, weight, along.dot(r_.segment(first, along.size())),
               along.dot(covariance.segment(first, along.size())));
}

void NoiseScore::sweep_row() {
  const double* const row = tape_.col(--rows_).data();
  is_sweeping_ = rows_ > 0 ? 1 : 0;
  for (int j = static_cast<int>(p_) - 1; j >= 0; --j) sweep_reading(j, row + place_of(j));

  const double periods = row[0];
  for (Eigen::Index k = d_; k < size_; ++k)
    sweep_push(p_ + k, periods > 0 ? periods : kLoadAge, k, unit_);
  if (periods > 0) {
    transition_.set(Matrix::Map(row + 1, d_, d_), periods);
    for (Eigen::Index k = 0; k < d_; ++k) sweep_push(p_ + k, periods, 0, transition_.reach.col(k));
    const auto back = transition_.jacobian.topLeftCorner(size_, size_).transpose();
    covariance_.head(size_) = back.lazyProduct(r_.head(size_));
    r_.head(size_) = covariance_.head(size_);
    auto square = scratch_.topLeftCorner(size_, size_);
    kalman::predict_covariance(back, n_.topLeftCorner(size_, size_), square);
    auto carried = scratch_.topLeftCorner(p_ + size_, size_);
    carried.setZero();
    kalman::propagate(back, later_.topLeftCorner(p_ + size_, size_), carried);
    later_.topLeftCorner(p_ + size_, size_) = carried;
  }
  const double total = r_.squaredNorm() + n_.trace() + later_.sum() + observed_.sum() +
                       expected_.sum() + halves_.sum();
  if (!std::isfinite(total)) return clear(size_);
  if (periods == 0 || rows_ == 0) forget_later_rows();
}

/// The average information grows with the innovations, and Fisher's does not. Taking that factor
/// out makes one step find a variance that is wrong by any factor.
void NoiseScore::write_information(MatrixOut information) const {
  information = (halves_ + halves_.transpose()) / 2;
  for (Eigen::Index i = 0; i < observed_.size(); ++i) {
    const bool seen = observed_[i] > 0 && expected_[i] > 0;
    const double factor = seen ? std::sqrt(expected_[i] / observed_[i]) : 0;
    information.row(i) *= factor;
    information.col(i) *= factor;
  }
}

void NoiseScore::serialize(Archive& archive) {
  int has_loads = size_ > d_ ? 1 : 0;
  archive.integer(has_loads, 0, 1);
  size_ = (1 + has_loads) * d_;
  archive.integer(rows_, 0, static_cast<int>(tape_.cols()));
  archive.integer(is_sweeping_, 0, std::min(rows_, 1));
  archive.numbers(tape_.leftCols(rows_));
  for (Vector* part : {&r_, &observed_, &expected_}) archive.numbers(*part);
  for (Matrix* part : {&n_, &later_, &halves_}) archive.numbers(*part);
}

}  // namespace flexplore::detail
