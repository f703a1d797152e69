// The derivatives of a simulation, and what they say about the windows' first states.

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>

#include "fit/simulation.hpp"
#include "information/factor.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

/// The rows whose Jacobians are taken at once, unless they would have more entries than this.
constexpr Index kChunkRows = 104, kChunkEntries = 1 << 16;
constexpr int kGatheredRows = 32;
constexpr std::size_t kBackwardBatch = 256;
/// A first state is expected within this many spreads of the centre.
constexpr double kStartSpreads = 3;

}  // namespace

/// The sum of the outer products of vectors.
class OuterSum {
 public:
  explicit OuterSum(int size)
      : sum_(std::max(size, 1)), size_(size), rows_(kGatheredRows * padded(sum_.size())) {}

  void add(VectorIn vector) {
    std::copy_n(vector.data(), size_, rows_.data() + count_ * padded(size_));
    if (size_ > 0 && ++count_ == kGatheredRows)
      sum_.add_outer(rows_.data(), std::exchange(count_, 0));
  }
  /// The lower half.
  Matrix total() {
    if (count_ > 0) sum_.add_outer(rows_.data(), std::exchange(count_, 0));
    Matrix lower = Matrix::Zero(size_, size_);
    for (int j = 0; j < size_; ++j) lower.row(j).head(j + 1) = Vector::Map(sum_.column(j), j + 1);
    return lower;
  }

 private:
  Triangle sum_;
  int size_, count_ = 0;
  Aligned rows_;
};

/// Carries the sensitivities of the state through each window in turn: to the first `size` values,
/// and then to the first state if that is estimated. The states are known, so the Jacobians of many
/// rows are taken side by side, however few the windows are.
class Simulation::Sweep {
 public:
  Sweep(Simulation& simulation, int size)
      : s_(simulation),
        d_(s_.d_),
        n_(s_.model_.parameter_count()),
        size_(size),
        starts_(s_.moves_starts_ ? d_ : 0),
        chunk_(std::clamp<Index>(kChunkEntries / (n_ * d_), 1, kChunkRows)),
        products_(size),
        eliminated_(size),
        gradient_(Vector::Zero(size)),
        sensitivity_(size + starts_, d_),
        next_(sensitivity_),
        feature_(size + starts_) {}

  void run() {
    for (std::size_t w = 0; w < s_.windows_.size(); ++w) {
      sensitivity_.setZero();
      sensitivity_.bottomRows(starts_).setIdentity();
      cross_.setZero(size_ + starts_, starts_);
      own_gradient_.setZero(starts_);
      for (int k = 0; k <= s_.good_steps_[w]; ++k) {
        const Index column = s_.offsets_[w] + k;
        if (column >= first_ + count_) load(column);
        if (k > 0 || s_.estimates_starts_) read(column, s_.windows_[w].first + k);
        if (k < s_.good_steps_[w]) step(column - first_);
      }
      if (starts_ > 0) eliminate(w);
    }
  }

  void write(Vector& gradient, Matrix& curvature) {
    gradient = gradient_ / s_.rows_;
    curvature = (products_.total() - eliminated_.total()) / s_.rows_;
  }

 private:
  void load(Index column) {
    first_ = column;
    count_ = std::min(chunk_, s_.points_.cols() - first_);
    points_ = s_.points_.middleCols(first_, count_).transpose();
    // Rows after a window has run away hold anything.
    for (std::size_t w = std::ranges::upper_bound(s_.offsets_, first_) - s_.offsets_.begin() - 1;
         w < s_.offsets_.size() && s_.offsets_[w] < first_ + count_; ++w) {
      const Index from = std::max<Index>(s_.offsets_[w] + s_.good_steps_[w] + 1 - first_, 0);
      const Index to = std::min<Index>(s_.offsets_[w] + s_.windows_[w].steps + 1 - first_, count_);
      for (Index i = from; i < to; ++i) points_.row(i) = points_.row(0);
    }
    const Dynamics::Durations durations(s_.durations_.data() + first_, count_);
    by_theta_.resize(n_, count_ * d_);
    by_state_.resize(count_ * d_, d_);
    s_.dynamics_.jacobians(points_, durations, by_theta_, by_state_);
    if (size_ > s_.learned_) by_delay_ = s_.delay_slopes(points_, durations);
    if (!s_.sensors_.measured().empty()) return;
    Matrix seen(count_, d_ + s_.m_), outputs(count_, s_.p_);
    seen.leftCols(d_) = points_.leftCols(d_);
    seen.rightCols(s_.m_) = s_.seen_.middleCols(first_, count_).transpose();
    outputs_by_theta_.resize(n_, count_ * s_.p_);
    outputs_by_state_.resize(count_ * s_.p_, d_);
    s_.sensors_.linearize(seen, outputs, outputs_by_theta_, outputs_by_state_);
  }

  void step(Index i) {
    const Index learned = std::min(size_, s_.learned_);
    next_.topRows(learned) = by_theta_.block(0, i * d_, learned, d_);
    next_.bottomRows(next_.rows() - learned).setZero();
    if (size_ > learned) next_.row(learned) = by_delay_.row(i);
    add_carried(sensitivity_, by_state_.middleRows(i * d_, d_), next_);
    sensitivity_.swap(next_);
  }

  void read(Index column, std::int64_t row) {
    const auto error = s_.errors_.col(column);
    const double weight = 1 / std::sqrt(1 + error.squaredNorm());
    for (int j = 0; j < s_.p_; ++j) {
      if (std::isnan(s_.reading(row)[j])) continue;
      if (s_.sensors_.measured().empty()) {
        const Index place = j * count_ + column - first_, learned = std::min(size_, s_.learned_);
        feature_.setZero();
        feature_.head(learned) = outputs_by_theta_.col(place).head(learned);
        add_carried(sensitivity_, outputs_by_state_.row(place), feature_);
        feature_ *= weight / s_.scales_[j];
      } else {
        feature_ = weight / s_.scales_[j] * sensitivity_.col(s_.sensors_.measured()[j]);
      }
      if (!(feature_.squaredNorm() < 1e200)) continue;
      products_.add(feature_.head(size_));
      gradient_ += weight * error[j] * feature_.head(size_);
      own_gradient_ += weight * error[j] * feature_.tail(starts_);
      for (Index k = 0; k < starts_; ++k) cross_.col(k) += feature_[size_ + k] * feature_;
    }
  }

  /// The Schur complement of the window's first state.
  void eliminate(std::size_t window) {
    Elimination& own = s_.eliminations_[window];
    own.start = s_.starts_.col(window);
    own.transition = sensitivity_.bottomRows(d_).transpose();
    own_gradient_ += s_.pull_.cwiseProduct(own.start - s_.centre_);
    Matrix curvature = cross_.bottomRows(d_);
    curvature.diagonal() *= 1 + (size_ == 0 ? own.damping : 1e-12);
    curvature.diagonal() += s_.pull_ + 1e-12 * s_.spread_.cwiseAbs2().cwiseInverse();
    const Eigen::LLT<Matrix> factor(curvature);
    const Matrix whitened = factor.matrixL().solve(cross_.topRows(size_).transpose());
    own.own_step = -factor.solve(own_gradient_);
    own.by_values = -factor.matrixU().solve(whitened);
    if (factor.info() != Eigen::Success || !own.own_step.allFinite() ||
        !own.by_values.allFinite()) {
      own.own_step.setZero();
      own.by_values.setZero();
      return;
    }
    for (int k = 0; k < d_; ++k) eliminated_.add(whitened.row(k).transpose());
    gradient_ += cross_.topRows(size_) * own.own_step;
  }

  Simulation& s_;
  int d_, n_, size_;
  Index starts_, chunk_;
  Index first_ = 0, count_ = 0;  ///< the columns whose Jacobians are at hand
  OuterSum products_, eliminated_;
  Vector gradient_, own_gradient_;
  Matrix sensitivity_, next_, cross_;
  Vector feature_;
  Matrix points_, by_theta_, by_state_, by_delay_, outputs_by_theta_, outputs_by_state_;
};

void Simulation::normal_equations(Vector& gradient, Matrix& curvature) {
  Sweep sweep(*this, size());
  sweep.run();
  sweep.write(gradient, curvature);
  if (!moves_starts_) return;
  eliminated_at_ = values_;
  own_share_ = 1;
}

double Simulation::settle(VectorIn values, int iterations) {
  if (loss(values) == HUGE_VAL || !moves_starts_) return loss(values);
  eliminated_at_.resize(0);
  for (int i = 0; i < iterations; ++i) {
    const Vector before = window_losses_;
    Sweep(*this, 0).run();
    for (Index w = 0; w < starts_.cols(); ++w) starts_.col(w) += eliminations_[w].own_step;
    simulate();
    bool undone = false;
    for (Index w = 0; w < starts_.cols(); ++w) {
      Elimination& own = eliminations_[w];
      const bool better = window_losses_[w] <= before[w] * (1 + 1e-9);
      own.damping = better ? own.damping / 100 : std::max(30 * own.damping, 0.01);
      if (!better) starts_.col(w) = own.start;
      undone = undone || !better;
    }
    if (undone) simulate();
    if (i > 0 && !undone && loss_ > 0.99 * before.sum()) break;
  }
  // The centre counts as much as one reading does that is as far off as they usually are.
  std::vector<double> variances(windows_.size());
  for (std::size_t w = 0; w < windows_.size(); ++w) {
    variances[w] = errors_.middleCols(offsets_[w], good_steps_[w] + 1).squaredNorm() /
                   (p_ * (windows_[w].steps + 1));
  }
  const auto middle = variances.begin() + std::ssize(variances) / 2;
  std::ranges::nth_element(variances, middle);
  const Vector pull = std::min(*middle, 1.0) * (kStartSpreads * spread_).cwiseAbs2().cwiseInverse();
  window_losses_ +=
      (starts_.colwise() - centre_).cwiseAbs2().transpose() * (pull - pull_) / (2 * rows_);
  window_losses_ = window_losses_.cwiseMax(0);
  pull_ = pull;
  return loss_ = window_losses_.sum();
}

double Simulation::amplification(int lengths) const {
  if (!moves_starts_) return 1;
  std::vector<double> factors;
  for (std::size_t w = 0; w < windows_.size() && 2 * windows_[w].steps > windows_[0].steps; ++w) {
    const Matrix once =
        spread_.cwiseInverse().asDiagonal() * eliminations_[w].transition * spread_.asDiagonal();
    Matrix power = once;
    for (int i = 1; i < lengths; ++i) power = power.lazyProduct(once).eval();
    factors.push_back(std::fmin(power.norm(), 1e300));
  }
  const auto middle = factors.begin() + std::ssize(factors) / 2;
  std::ranges::nth_element(factors, middle);
  return factors.empty() ? 0 : *middle;
}

Matrix Simulation::delay_slopes(MatrixIn points, Dynamics::Durations durations) {
  Matrix rates(points.rows(), d_);
  Matrix slopes = rates;
  dynamics_.predict(points, rates, durations);
  dynamics_.delay_slopes(points, rates, slopes, durations);
  return Vector::Map(durations.data(), rates.rows()).asDiagonal() * slopes;
}

/// The first states stay as they are.
void Simulation::gradient(Vector& gradient) {
  const int n = model_.parameter_count();
  Vector sum = Vector::Zero(n + 1), part(n + 1);
  for (std::size_t begin = 0; begin < windows_.size(); begin += kBackwardBatch) {
    const std::size_t end = std::min(begin + kBackwardBatch, windows_.size());
    Matrix pulls = Matrix::Zero(end - begin, d_);  // the slope of the loss in each state
    for (int k = windows_[begin].steps; k >= 0; --k) {
      std::vector<std::size_t> alive;
      for (std::size_t w = begin; w < end; ++w) {
        if (good_steps_[w] >= k && pulls.row(w - begin).allFinite()) alive.push_back(w);
      }
      const Index count = std::ssize(alive);
      Matrix seen(count, d_ + m_), before(count, points_.rows()), seeds(count, d_),
          weights(count, p_);
      std::vector<double> durations;
      for (Index i = 0; i < count; ++i) {
        const Index column = offsets_[alive[i]] + k, previous = column - (k > 0 ? 1 : 0);
        seen.row(i).head(d_) = points_.col(column).head(d_);
        seen.row(i).tail(m_) = seen_.col(column);
        before.row(i) = points_.col(previous);
        durations.push_back(durations_[previous]);
        weights.row(i) =
            errors_.col(column).cwiseQuotient(scales_) / (1 + errors_.col(column).squaredNorm());
        seeds.row(i) = pulls.row(alive[i] - begin);
      }
      part.setZero();
      sensors_.pull(seen, weights, seeds, part.head(n));
      if (k > 0 && count > 0) {
        if (delay_is_free_) part[n] = delay_slopes(before, durations).cwiseProduct(seeds).sum();
        dynamics_.pull_back(before, durations, seeds, part.head(n));
      }
      if (part.allFinite()) sum += part;
      for (Index i = 0; i < count; ++i) pulls.row(alive[i] - begin) = seeds.row(i);
    }
  }
  gradient.resize(size());
  gradient.head(learned_) = sum.head(learned_) / rows_;
  if (delay_is_free_) gradient[learned_] = sum[n] / rows_;
}

}  // namespace flexplore::detail
