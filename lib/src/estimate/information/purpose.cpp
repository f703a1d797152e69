#include "estimate/information/purpose.hpp"

#include <algorithm>
#include <cmath>

#include "estimate/information/thinning.hpp"
#include "support/memory.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

constexpr int kTargetPoints = 48;
constexpr int kFocusedAtOnce = 64;
constexpr int kColumnsAtOnce = 128;
/// Below this share of a variance, what remains of it is rounding.
constexpr double kLeastRemainder = 1e-12;

/// Replaces the upper half of a matrix that is I plus a semidefinite one with its Cholesky factor.
void factor_upper(MatrixOut upper) {
  for (Index j = 0; j < upper.cols(); ++j) {
    for (Index i = 0; i <= j; ++i) {
      const double rest = upper(i, j) - upper.col(i).head(i).dot(upper.col(j).head(i));
      upper(i, j) = i < j ? rest / upper(i, i) : std::sqrt(std::max(rest, 1.0));
    }
  }
}

/// v' (U'U)^-1 v. It overwrites v.
double square_under(MatrixIn upper, VectorOut v) {
  for (Index i = 0; i < v.size(); ++i) {
    v[i] = (v[i] - upper.col(i).head(i).dot(v.head(i))) / upper(i, i);
  }
  return v.squaredNorm();
}

}  // namespace

void require_usable_target(Dynamics& dynamics, MatrixIn points) {
  Matrix rates(points.rows(), dynamics.model().states());
  dynamics.predict(points, rates);
  require(points.rows() == 0 || rates.array().isFinite().rowwise().all().any(),
          "target: the model's rate is not finite at any of its points");
}

Purpose::Purpose(const Aims& aims, Dynamics& dynamics, GramInverse& information)
    : dynamics_(dynamics),
      information_(&information),
      focus_(aims.focus),
      known_(aims.known),
      block_of_(dynamics.model().parameter_count(), -1),
      d_(dynamics.model().states()),
      r_(dynamics.feature_width()),
      slots_(std::min(kFocusedAtOnce, static_cast<int>(focus_.size()))),
      variances_(d_ + slots_),
      left_(d_ + slots_) {
  thin(aims.target, kTargetPoints, points_, weights_);
  weights_ = weights_.cwiseSqrt();
  const auto count = static_cast<int>(points_.rows());
  const int columns = (count + slots_) * r_;
  const int at_once = std::max(1, kColumnsAtOnce / r_) * r_;
  require_memory("the purpose", 24.0 * information.dimension() * std::max(columns, at_once));
  gradients_.setZero(std::ssize(block_of_), columns);
  whitened_.resize(information.dimension(), std::max(columns, at_once));
  root_.resize(at_once, at_once);
  solved_.resize(at_once);

  for (const GramInverse::Block& block : information.blocks()) {
    int focused = 0;
    for (const int i : block.parameters) {
      block_of_[i] = static_cast<int>(parts_.size());
      focused += std::ranges::binary_search(focus_, i) ? 1 : 0;
    }
    const int room = count * static_cast<int>(block.outputs.size()) + std::min(focused, slots_);
    parts_.push_back({.gradients = Matrix(std::ssize(block.parameters), room),
                      .variances = std::vector<int>(room),
                      .offset = dimension_});
    dimension_ += room;
  }
  for (const int i : focus_) {
    require(block_of_[i] >= 0, "focus: the model does not depend on {}",
            dynamics.model().parameter_name(i));
  }
  require_usable_target(dynamics, points_);
}

void Purpose::collect(int block, Index column, int variance, double weight) {
  Part& part = parts_[block];
  auto gradient = part.gradients.col(part.count);
  gradient =
      weight * whitened_.col(column).segment(information_->blocks()[block].offset, gradient.size());
  const double square = gradient.squaredNorm();
  if (!(square > 0 && square < 1e300)) return;
  variances_[variance] += square;
  part.variances[part.count++] = variance;
}

double Purpose::aim(GramInverse& information, std::int64_t turn) {
  information_ = &information;
  const Index count = points_.rows();
  if (count > 0) dynamics_.features(points_, gradients_.leftCols(count * r_));
  for (Index i = 0; i < count; ++i) {
    auto features = gradients_.middleCols(i * r_, r_);
    if (!GramInverse::can_take(features)) features.setZero();
  }
  for (const int i : known_) gradients_.row(i).setZero();
  const auto focused = [&](int slot) {
    return focus_[(turn % std::ssize(focus_) * slots_ + slot) % focus_.size()];
  };
  for (int slot = 0; slot < slots_; ++slot) gradients_(focused(slot), (count + slot) * r_) = 1;
  information.whiten(gradients_, whitened_.leftCols(gradients_.cols()));

  variances_.setZero();
  for (int b = 0; b < std::ssize(parts_); ++b) {
    parts_[b].count = 0;
    const std::vector<int>& outputs = information.blocks()[b].outputs;
    for (Index i = 0; i < count; ++i) {
      for (Index c = 0; c < std::ssize(outputs); ++c)
        collect(b, i * r_ + c, outputs[c], weights_[i]);
    }
  }
  for (int slot = 0; slot < slots_; ++slot) {
    collect(block_of_[focused(slot)], (count + slot) * r_, d_ + slot, 1);
    gradients_(focused(slot), (count + slot) * r_) = 0;
  }
  for (Part& part : parts_) {
    for (int k = 0; k < part.count; ++k) {
      part.gradients.col(k) /= std::sqrt(variances_[part.variances[k]]);
    }
  }
  double sum = 0;
  for (const double variance : variances_) sum += variance > 0 ? std::log(variance) : 0;
  return -sum / 2;
}

// What remains of b'b is b' (I + A A')^-1 b, or b'b - b'A (I + A'A)^-1 A'b if that takes less work.
void Purpose::add_remainders(const Part& part, MatrixIn a) {
  const bool wide = a.rows() <= a.cols();
  const Index size = std::min(a.rows(), a.cols());
  auto root = root_.topLeftCorner(size, size);
  auto solved = solved_.head(size);
  for (Index j = 0; j < size; ++j) {
    for (Index i = 0; i <= j; ++i) {
      root(i, j) = wide ? a.row(i).dot(a.row(j)) : a.col(i).dot(a.col(j));
    }
    root(j, j) += 1;
  }
  factor_upper(root);
  for (int k = 0; k < part.count; ++k) {
    const auto b = part.gradients.col(k);
    for (Index i = 0; i < size; ++i) solved[i] = wide ? b[i] : a.col(i).dot(b);
    const double square = square_under(root, solved);
    left_[part.variances[k]] += wide ? square : b.squaredNorm() - square;
  }
}

double Purpose::gain(MatrixIn features) {
  double sum = 0;
  for (Index first = 0; first < features.cols(); first += root_.cols()) {
    const Index count = std::min(root_.cols(), features.cols() - first);
    information_->whiten(features.middleCols(first, count), whitened_.leftCols(count));
    left_.setZero();
    for (std::size_t b = 0; b < parts_.size(); ++b) {
      const Part& part = parts_[b];
      if (part.count == 0) continue;
      add_remainders(
          part, whitened_.block(information_->blocks()[b].offset, 0, part.gradients.rows(), count));
    }
    for (Index k = 0; k < left_.size(); ++k) {
      if (variances_[k] > 0) sum += std::log(std::fmax(std::fmin(left_[k], 1), kLeastRemainder));
    }
  }
  return -sum / 2;
}

void Purpose::whiten(MatrixIn features, MatrixOut whitened) {
  require_shape("whitened", whitened, dimension_, features.cols());
  whitened.setZero();
  for (Index first = 0; first < features.cols(); first += root_.cols()) {
    const Index count = std::min(root_.cols(), features.cols() - first);
    information_->whiten(features.middleCols(first, count), whitened_.leftCols(count));
    for (std::size_t b = 0; b < parts_.size(); ++b) {
      const Part& part = parts_[b];
      for (Index c = 0; c < count; ++c) {
        const auto a =
            whitened_.col(c).segment(information_->blocks()[b].offset, part.gradients.rows());
        for (int k = 0; k < part.count; ++k) {
          whitened(part.offset + k, first + c) = part.gradients.col(k).dot(a);
        }
      }
    }
  }
}

}  // namespace flexplore::detail
