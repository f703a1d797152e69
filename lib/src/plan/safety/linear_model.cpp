#include "plan/safety/linear_model.hpp"

#include <algorithm>
#include <cmath>

#include "support/cholesky.hpp"
#include "support/memory.hpp"
#include "support/product.hpp"

namespace flexplore::detail {
namespace {

/// An input's chain is an output's, after so many plain lags.
constexpr int kPlainLags = 2;
constexpr int kLongestChain = 6;
/// Each filter in a chain has this share of the pace of the last. Short chains slow down sooner.
constexpr double kSlowing = 0.5, kShortSlowing = 0.35;
/// The prior's deviation of a coefficient, if each signal is counted in its own size.
constexpr double kLargestCoefficient = 3;
/// The prior takes the residuals to be at least this share of the largest swing. While the inputs
/// grow, a few samples outweigh all before them. Without noise, the coefficients would then imitate
/// the plant's curvature, and the backup would amplify it.
constexpr double kLeastMisfit = 0.02;
constexpr double kLeastRidge = 1e-10;
/// By chance, the inputs explain about one variance for each of their regressors. An effect must
/// explain twice that, and so many more.
constexpr double kEffectEvidence = 40;
/// A sample's weight grows with its number, until the run is this long.
constexpr int kLongestMemory = 3000;
constexpr int kLatestResiduals = 32, kFewestResiduals = 8;

/// Many outputs show the state between them, and so each needs less of its past.
int chain_length(int outputs) { return outputs <= 2 ? kLongestChain : outputs <= 6 ? 4 : 2; }

}  // namespace

LinearModel::LinearModel(int outputs, int inputs, int delay)
    : p_(outputs),
      m_(inputs),
      output_length_(chain_length(outputs)),
      input_length_(output_length_ + delay + (inputs <= 2 ? kPlainLags : 1)),
      paces_(Vector::Zero(size())),
      memory_(Matrix::Zero(1, size())),
      residuals_(Matrix::Zero(p_, kResiduals)),
      swings_(Vector::Zero(p_)),
      expected_(swings_),
      change_(p_),
      white_(size()) {
  require_memory("the state bounds", 64.0 * size() * (size() + p_));
  root_ = gram_ = Matrix::Zero(size(), size());
  latest_squares_ = lasting_squares_ = covariance_ = noise_root_ = Matrix::Zero(p_, p_);
  coefficients_ = cross_ = Matrix::Zero(size(), p_);
  law_ = law_cross_ = Matrix::Zero(size(), m_);
  for (int i = 1; i < size(); ++i) {
    const bool is_input = i >= input_head(0);
    const int place = is_input ? (i - input_head(0)) % input_length_ : (i - 1) % output_length_;
    const int slow = place - (is_input ? input_length_ - output_length_ : 0);
    const double fall = output_length_ == kLongestChain ? kSlowing : kShortSlowing;
    if (place > 0) paces_[i] = std::pow(fall, std::max(slow - 1, 0));
  }
  memory_(0, 0) = 1;
  solve();
}

const Vector& LinearModel::expect(VectorIn input) {
  age_inputs(memory_);
  for (int j = 0; j < m_; ++j) memory_(0, input_head(j)) = input[j];
  for (int k = 0; k < p_; ++k)
    expected_[k] = memory_(0, output_head(k)) + memory_.row(0).dot(coefficients_.col(k));
  return expected_;
}

void LinearModel::follow(VectorIn outputs, VectorIn nominal, bool learns) {
  for (int k = 0; k < p_; ++k) change_[k] = outputs[k] - memory_(0, output_head(k));
  if (learns) learn(nominal);
  age_outputs(memory_);
  for (int k = 0; k < p_; ++k) memory_(0, output_head(k)) += change_[k];
}

void LinearModel::stand_at(VectorIn outputs, VectorIn input) {
  for (int k = 0; k < p_; ++k) memory_.middleCols(output_head(k), output_length_).fill(outputs[k]);
  for (int j = 0; j < m_; ++j) memory_.middleCols(input_head(j), input_length_).fill(input[j]);
}

void LinearModel::forget_all() {
  gram_.setZero();
  swings_.setZero();
  cross_.setZero();
  law_cross_.setZero();
  samples_ = kept_ = next_ = 0;
  solve();
}

void LinearModel::learn(VectorIn nominal) {
  if (samples_ >= size()) {
    // The recursive residual of Brown, Durbin and Evans.
    white_ = memory_.transpose();
    solve_forwards(root_, white_);
    for (int k = 0; k < p_; ++k) {
      residuals_(k, next_) = (change_[k] - memory_.row(0).dot(coefficients_.col(k))) /
                             std::sqrt(1 + white_.squaredNorm());
    }
    const auto residual = residuals_.col(next_);
    next_ = (next_ + 1) % kResiduals;
    kept_ = std::min(kept_ + 1, kResiduals);
    covariance_ = residual.lazyProduct(residual.transpose());
    latest_squares_ += (covariance_ - latest_squares_) / std::min(kept_, kLatestResiduals);
    lasting_squares_ += (covariance_ - lasting_squares_) / kept_;
  }
  samples_ = std::min(samples_ + 1, kLongestMemory);
  const double keep = samples_ / (samples_ + 1.0);
  for (int k = 0; k < p_; ++k)
    swings_[k] = std::max(std::sqrt(keep) * swings_[k], std::abs(latest_output(k)));
  gram_ *= keep;
  cross_ *= keep;
  law_cross_ *= keep;
  white_ = memory_.transpose();
  add_product(gram_, white_, white_.transpose());
  add_product(cross_, white_, change_.transpose());
  add_product(law_cross_, white_, nominal.transpose());
  solve();
}

bool LinearModel::is_ready() const { return kept_ >= kFewestResiduals; }

void LinearModel::draw(MatrixIn normals, Matrix& distances) const {
  distances.setZero();
  add_product(distances, normals, noise_root_);
  for (auto column : distances.colwise()) solve_backwards(root_, column);
}

void LinearModel::solve() {
  covariance_ = (latest_squares_ + lasting_squares_) / 2;
  take_root(noise_root_ = covariance_, kLeastRidge, 1e-100);
  noise_root_.triangularView<Eigen::StrictlyLower>().setZero();
  double ridge = kLeastRidge;
  for (int k = 0; k < p_; ++k) {
    const double signal = std::pow(kLargestCoefficient, 2) * gram_(output_head(k), output_head(k));
    const double noise = std::max(covariance_(k, k), std::pow(kLeastMisfit * swings_[k], 2));
    if (signal > 0) ridge = std::max(ridge, std::min(noise / signal, 1.0));
  }
  take_root(root_ = gram_, ridge, 1e100);
  knows_inputs_ = false;
  for (int k = 0; k < p_; ++k) {
    auto column = coefficients_.col(k);
    column = cross_.col(k);
    solve_forwards(root_, column);
    // The inputs come last, so this is what they explain beyond the outputs' own past.
    const int count = size() - input_head(0);
    knows_inputs_ = knows_inputs_ || (column.tail(count).squaredNorm() >
                                      (2 * count + kEffectEvidence) * covariance_(k, k));
    solve_backwards(root_, column);
  }
  law_ = law_cross_;
  if (law_.isZero(0)) return;
  for (auto column : law_.colwise()) {
    solve_forwards(root_, column);
    solve_backwards(root_, column);
  }
}

void LinearModel::serialize(Archive& archive) {
  for (Matrix* part :
       {&memory_, &gram_, &cross_, &law_cross_, &residuals_, &latest_squares_, &lasting_squares_})
    archive.numbers(*part);
  archive.numbers(swings_);
  archive.integer(samples_, 0, kLongestMemory);
  archive.integer(kept_, 0, kResiduals);
  archive.integer(next_, 0, kResiduals - 1);
  solve();
}

}  // namespace flexplore::detail
