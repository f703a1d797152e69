#include "plan/limits/nominal_law.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "support/angles.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

/// The means follow a moving set point, and the controller's integral part, within so many steps.
constexpr double kMeanSteps = 16;
/// The slopes rest on the latest third of the pairs, but on no more than this many.
constexpr int kRememberedPairs = 500;
/// An input that is this many deviations off the law comes from a new set point.
constexpr double kSetPointDeviations = 5;
constexpr double kErrorRate = 0.05;
constexpr double kLeastRidge = 1e-4;
/// The pairs could not tell more slopes, and the work grows with the cube. The law is then
/// constant.
constexpr int kMostRegressors = 256;

int regressors(int states) { return states <= kMostRegressors ? states : 0; }

}  // namespace

NominalLaw::NominalLaw(const InputLimits& limits, int states, std::vector<int> angles)
    : limits_(limits),
      angles_(std::move(angles)),
      mean_state_(Vector::Zero(states)),
      mean_input_(Vector::Zero(limits.rest().size())),
      errors_(mean_input_),
      squares_(Matrix::Zero(regressors(states), regressors(states))),
      cross_(Matrix::Zero(mean_input_.size(), states)),
      slopes_(cross_),
      root_(squares_),
      offset_(states),
      sum_(mean_input_.size()) {}

void NominalLaw::write_expected() const {
  offset_ -= mean_state_;
  for (const int k : angles_) offset_[k] = wrapped(offset_[k]);
  sum_ = mean_input_ + slopes_.lazyProduct(offset_);
}

void NominalLaw::observe(VectorIn x) {
  const Vector& input = limits_.nominal();
  if (anchored_ != 0) {
    offset_ = x;
    write_expected();
    const auto squares = (input - sum_).array().square();
    const auto limits = kSetPointDeviations * kSetPointDeviations * errors_.array();
    const auto judged = errors_.array() > (pairs_ > 2.0 * x.size() + kMeanSteps ? 0 : HUGE_VAL);
    if ((judged && squares > limits).any()) anchored_ = 0;
    errors_.array() += kErrorRate * (judged.select(squares.min(limits), squares) - errors_.array());
  }
  if (std::exchange(anchored_, 1) == 0) {
    mean_state_ = x;
    mean_input_ = input;
    return;
  }
  pairs_ = std::min(pairs_ + 1, 3 * kRememberedPairs);
  const double keep = 1 - 3.0 / (pairs_ + 3);
  sum_ = input - mean_input_;
  for (Index k = 0; k < squares_.cols(); ++k) {
    squares_.col(k) = keep * squares_.col(k) + offset_[k] * offset_;
    cross_.col(k) = keep * cross_.col(k) + offset_[k] * sum_;
  }
  mean_state_ += offset_ / kMeanSteps;
  mean_input_ += sum_ / kMeanSteps;
  solve();
}

/// Least squares by Cholesky, with a ridge in each state's own size.
void NominalLaw::solve() {
  const Index d = squares_.rows();
  const double ridge = kLeastRidge + 0.1 * std::pow(static_cast<double>(d) / (pairs_ + 1), 3);
  for (Index k = 0; k < d; ++k) {
    slopes_.col(k) = cross_.col(k);
    for (Index l = 0; l < k; ++l) {
      root_(l, k) = (squares_(l, k) - root_.col(l).head(l).dot(root_.col(k).head(l))) / root_(l, l);
      slopes_.col(k) -= root_(l, k) * slopes_.col(l);
    }
    const double rest = std::max(squares_(k, k) - root_.col(k).head(k).squaredNorm(), 0.0);
    root_(k, k) = std::sqrt(rest + ridge * squares_(k, k) + 1e-100);
    slopes_.col(k) /= root_(k, k);
  }
  for (Index k = d - 1; k >= 0; --k) {
    for (Index l = k + 1; l < d; ++l) slopes_.col(k) -= root_(k, l) * slopes_.col(l);
    slopes_.col(k) /= root_(k, k);
  }
  if (!(slopes_.squaredNorm() < 1e100)) slopes_.setZero();
}

void NominalLaw::serialize(Archive& archive) {
  archive.integer(anchored_, 0, 1);
  archive.integer(pairs_, 0, 3 * kRememberedPairs);
  if (anchored_ == 0 && pairs_ == 0) return;
  for (Vector* part : {&mean_state_, &mean_input_, &errors_}) archive.numbers(*part);
  for (Matrix* part : {&squares_, &cross_, &slopes_}) archive.numbers(*part);
}

}  // namespace flexplore::detail
