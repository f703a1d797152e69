// The derivatives of a simulation, and what they say about the windows' first states.

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "estimate/information/factor.hpp"
#include "estimate/shooting.hpp"
#include "plant/stage_sum.hpp"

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
  explicit OuterSum(int size) : sum_(size), rows_(kGatheredRows * padded(size)) {}

  /// The place of the next vector. It counts once it has been kept.
  double* next() { return rows_.data() + count_ * padded(sum_.size()); }
  void keep() {
    if (++count_ == kGatheredRows) total();
  }
  Triangle& total() {
    if (count_ > 0) sum_.add_outer(rows_.data(), std::exchange(count_, 0));
    return sum_;
  }

 private:
  Triangle sum_;
  int count_ = 0;
  Aligned rows_;
};

/// Carries the sensitivities of the state through each window in turn: to the first `size` values,
/// and then to the first state if that is estimated. The states are known, so the Jacobians of many
/// rows are taken side by side, however few the windows are.
///
/// A reading's feature is its sensitivities and then its error, so that one sum of outer products
/// holds the gradients too.
class Shooting::Sweep {
 public:
  Sweep(Shooting& simulation, int size)
      : s_(simulation),
        d_(s_.d_),
        n_(s_.model_.parameter_count()),
        size_(size),
        learned_(std::min(size, s_.learned_)),
        starts_(s_.estimates_starts_ ? d_ : 0),
        error_(size + starts_),
        stride_(padded(error_ + 1)),
        chunk_(std::clamp<Index>(kChunkEntries / (n_ * d_), 1, kChunkRows)),
        theta_stride_(std::max(stride_, padded(n_))),
        products_(error_ + 1),
        eliminated_(size + 1),
        sensitivity_(stride_ * d_),
        next_(sensitivity_),
        by_theta_(theta_stride_ * chunk_ * d_),
        outputs_by_theta_(theta_stride_ * chunk_ * s_.p_),
        whitened_(starts_, size + 1) {}

  void run() {
    for (std::size_t w = 0; w < s_.windows_.size(); ++w) {
      std::ranges::fill(sensitivity_, 0);
      for (int k = 0; k < starts_; ++k) sensitivity_[k * stride_ + size_ + k] = 1;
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
    const Triangle &products = products_.total(), &eliminated = eliminated_.total();
    const auto net = [&](int product, int part, int count) {
      return (Vector::Map(products.column(product), count) -
              Vector::Map(eliminated.column(part), count)) /
             s_.rows_;
    };
    gradient = net(error_, size_, size_);
    curvature.setZero(size_, size_);
    for (int j = 0; j < size_; ++j) curvature.row(j).head(j + 1) = net(j, j, j + 1);
  }

 private:
  using Slopes = Eigen::Map<Matrix, 0, Eigen::OuterStride<>>;

  Slopes slopes(Aligned& memory, Index rows, Index columns) const {
    return {memory.data(), rows, columns, Eigen::OuterStride<>(theta_stride_)};
  }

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
    by_state_.resize(count_ * d_, d_);
    s_.dynamics_.jacobians(points_, durations, slopes(by_theta_, n_, count_ * d_), by_state_);
    // The other parameters' places are those of the delay and the first state.
    const auto unlearned = [&](Aligned& memory, Index columns) {
      slopes(memory, error_ + 1, columns).bottomRows(error_ + 1 - learned_).setZero();
    };
    unlearned(by_theta_, count_ * d_);
    if (size_ > learned_) {
      slopes(by_theta_, size_, count_ * d_).row(learned_) =
          s_.delay_slopes(points_, durations).transpose().reshaped();
    }
    if (!s_.sensors_.measured().empty()) return;
    Matrix seen(count_, d_ + s_.m_), outputs(count_, s_.p_);
    seen.leftCols(d_) = points_.leftCols(d_);
    seen.rightCols(s_.m_) = s_.seen_.middleCols(first_, count_).transpose();
    outputs_by_state_.resize(count_ * s_.p_, d_);
    s_.sensors_.linearize(seen, outputs, slopes(outputs_by_theta_, n_, count_ * s_.p_),
                          outputs_by_state_);
    unlearned(outputs_by_theta_, count_ * s_.p_);
  }

  /// The chain rule, for one row of the Jacobians in the state and one column of those in theta.
  void carry(const Matrix& by_state, const Aligned& by_theta, Index place, double* out) const {
    StageSum sum{.middle = by_theta.data() + place * theta_stride_};
    for (int l = 0; l < d_; sum.middle = out) {
      StageSum::Terms terms;
      for (; l < d_ && terms.count < StageSum::kMostTerms; ++l) {
        terms.add(by_state(place, l), sensitivity_.data() + l * stride_);
      }
      sum.write(terms, out, stride_, 1);
    }
  }

  void step(Index i) {
    for (int k = 0; k < d_; ++k) carry(by_state_, by_theta_, i * d_ + k, &next_[k * stride_]);
    sensitivity_.swap(next_);
  }

  void read(Index column, std::int64_t row) {
    const double* const error = &s_.errors_(0, column);
    const double weight = 1 / std::sqrt(1 + std::inner_product(error, error + s_.p_, error, 0.0));
    const std::vector<int>& measured = s_.sensors_.measured();
    for (int j = 0; j < s_.p_; ++j) {
      if (std::isnan(s_.reading(row)[j])) continue;
      double* const feature = products_.next();
      if (measured.empty()) {
        carry(outputs_by_state_, outputs_by_theta_, j * count_ + column - first_, feature);
      }
      auto slope = Vector::MapAligned(feature, error_);
      slope = weight / s_.scales_[j] *
              Vector::MapAligned(measured.empty() ? feature : &sensitivity_[measured[j] * stride_],
                                 error_);
      feature[error_] = weight * error[j];
      if (slope.squaredNorm() < 1e200) products_.keep();
    }
  }

  /// The Schur complement of the window's first state, whose products it takes out of the sum.
  void eliminate(std::size_t window) {
    Elimination& own = s_.eliminations_[window];
    Triangle& products = products_.total();
    own.start = s_.starts_.col(window);
    own.transition =
        Matrix::Map(sensitivity_.data(), stride_, d_).middleRows(size_, d_).transpose();
    curvature_.setZero(d_, d_);
    for (int k = 0; k < d_; ++k) {
      auto column = Vector::Map(products.column(size_ + k), size_ + k + 1);
      whitened_.row(k).head(size_) = column.head(size_);
      whitened_(k, size_) = std::exchange(products.column(error_)[size_ + k], 0) +
                            s_.pull_[k] * (own.start[k] - s_.centre_[k]);
      curvature_.row(k).head(k + 1) = column.tail(k + 1);
      column.setZero();
    }
    curvature_.diagonal() *= 1 + (size_ == 0 ? own.damping : 1e-12);
    curvature_.diagonal() += s_.pull_ + 1e-12 * s_.spread_.cwiseAbs2().cwiseInverse();
    const Eigen::LLT<Eigen::Ref<Matrix>> factor(curvature_);
    factor.matrixL().solveInPlace(whitened_);
    own.moves = -whitened_;
    factor.matrixU().solveInPlace(own.moves);
    if (factor.info() != Eigen::Success || !own.moves.allFinite()) return void(own.moves.setZero());
    for (int k = 0; k < d_ && size_ > 0; ++k) {
      Vector::Map(eliminated_.next(), size_ + 1) = whitened_.row(k);
      eliminated_.keep();
    }
  }

  Shooting& s_;
  int d_, n_, size_, learned_, starts_;
  int error_, stride_;  ///< the place of the error in a feature, and its padded length
  Index chunk_, theta_stride_;
  Index first_ = 0, count_ = 0;  ///< the columns whose Jacobians are at hand
  OuterSum products_, eliminated_;
  Aligned sensitivity_, next_, by_theta_, outputs_by_theta_;
  Matrix whitened_, curvature_, points_, by_state_, outputs_by_state_;
};

void Shooting::normal_equations(Vector& gradient, Matrix& curvature) {
  Sweep sweep(*this, size());
  sweep.run();
  sweep.write(gradient, curvature);
  if (!estimates_starts_) return;
  eliminated_at_ = values_;
  own_share_ = 1;
}

double Shooting::fit_starts(VectorIn values, int iterations) {
  if (loss(values) == HUGE_VAL || !estimates_starts_) return loss(values);
  eliminated_at_.resize(0);
  for (int i = 0; i < iterations; ++i) {
    const Vector before = window_losses_;
    Sweep(*this, 0).run();
    for (Index w = 0; w < starts_.cols(); ++w) starts_.col(w) += eliminations_[w].moves.col(0);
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
    if (!undone && loss_ > (i > 0 ? 0.99 : 0.999) * before.sum()) break;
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

double Shooting::amplification(int lengths) const {
  if (!estimates_starts_) return 1;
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

Matrix Shooting::delay_slopes(MatrixIn points, Dynamics::Durations durations) {
  Matrix rates(points.rows(), d_);
  Matrix slopes = rates;
  dynamics_.predict(points, rates, durations);
  dynamics_.delay_slopes(points, rates, slopes, durations);
  return Vector::Map(durations.data(), rates.rows()).asDiagonal() * slopes;
}

/// The first states stay as they are.
void Shooting::gradient(Vector& gradient) {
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
