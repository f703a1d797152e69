#include "fit/black_box/training.hpp"

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>
#include <utility>

#include "estimate/relevance.hpp"
#include "estimate/solver.hpp"
#include "model/state.hpp"
#include "support/product.hpp"
#include "support/workers.hpp"

namespace flexplore::detail::black_box {
namespace {

using Eigen::Index;

/// The cost is Student's with this many degrees of freedom, so that no spike decides it.
constexpr double kFreedom = 20;
/// In spreads: the deviation of a first state, and the innovation at which a predictor is lost.
constexpr double kFirstDeviation = 3, kLost = 1e6;
/// A finer innovation is rounding.
constexpr double kFinestInnovation = 1e-8;
constexpr int kSettlingRounds = 2, kLongestSafeWindow = 64;
constexpr Solver::Schedule kSchedule{1e-4, 1e-12, 1e6, 5, 5, 10};
/// An iteration has gained nothing if the cost falls by less than this, and this for each
/// independent reading. Units never stop gaining a little.
constexpr double kLeastGain = 0.1, kLeastLinearShare = 1e-5, kLeastUnitsShare = 1e-3;
constexpr int kIdleIterations = 3, kGrowthRounds = 3;
constexpr double kGrowthDifference = 1e-6;
/// A fit shortens the memory of the errors that it was fitted to, so that of a free run's counts
/// for this much more.
constexpr double kFreeRunCaution = 1.5;
/// The slopes of so many readings are multiplied at once, in panels of so many columns.
constexpr Index kBatch = 64, kPanel = 40;
/// The windows are summed in this many shares at most, whatever the number of cores. A share has
/// at least so many products, which take longer than a thread does to start.
constexpr int kMostShares = 8;
constexpr double kProductsInShare = 2e7;
/// An iteration with more products than this counts as several.
constexpr double kProductsInIteration = 2e9;

/// Adds to the lower half.
void add_squares(Matrix& sum, MatrixIn columns) {
  for (Index first = 0; first < sum.cols(); first += kPanel) {
    const Index width = std::min(kPanel, sum.cols() - first), height = sum.rows() - first;
    add_product(sum.block(first, first, height, width), columns.middleRows(first, height),
                columns.middleRows(first, width).transpose());
  }
}

class Training final : public Objective {
 public:
  Training(const Record& record, const Windows& windows, Predictor from, const Effort& effort)
      : record_(record),
        windows_(windows),
        effort_(effort),
        d_(record.network.states()),
        p_(record.sensors()),
        n_(from.learned + from.gain.size()),
        relevance_(record.network, from.learned, static_cast<int>(from.gain.size())),
        now_{std::move(from), Matrix(d_, windows.size())},
        eliminations_(windows.size()) {
    Predictor& predictor = now_.predictor;
    predictor.theta.head(predictor.learned) =
        predictor.theta.cwiseMax(record.low).cwiseMin(record.high).head(predictor.learned);
    if (predictor.states.cols() != record.samples.size())
      predictor.states.setConstant(d_, record.samples.size(), std::nan(""));
    predictor.innovations.setConstant(p_, record.samples.size(), std::nan(""));
    for (Index w = 0; w < now_.starts.cols(); ++w) {
      has_new_starts_ = has_new_starts_ || predictor.states.col(windows[w].first).hasNaN();
      now_.starts.col(w) = first_state(windows[w]);
    }
    predictor.states.setConstant(std::nan(""));
    const auto products = static_cast<double>(count_steps(windows) * n_ * (n_ * p_ + d_ * d_));
    const double allowed = std::max(effort.iterations * kProductsInIteration / products, 2.0);
    iterations_ = static_cast<int>(std::min<double>(effort.iterations, allowed));
    has_new_starts_ = has_new_starts_ && (p_ < d_ || record.has_gaps);
    shares_ = static_cast<int>(std::clamp<double>(
        products / kProductsInShare, 1, std::min<double>(kMostShares, std::ssize(windows))));
  }

  Predictor run() {
    Predictor& predictor = now_.predictor;
    predictor.cost = HUGE_VAL;
    if (!follow(now_)) return predictor;
    gain_units_.setZero(d_, p_);
    for (int round = 0; round < kSettlingRounds && has_new_starts_; ++round) settle_starts();
    weigh_noise();
    // A gain of 1 lets a usual innovation make the usual change of a state.
    gain_units_ = record_.dt * record_.network.part(predictor.theta, StateSpace::kRate) *
                  noise_.diagonal().cwiseSqrt().cwiseInverse().transpose();
    Solver solver(kSchedule);
    int idle = 0;
    for (; iteration_ < iterations_ && idle < kIdleIterations; ++iteration_) {
      const bool improved = solver.iterate(*this) == Solver::Status::improved;
      const double least =
          kLeastGain + (predictor.has_units(record_) ? kLeastUnitsShare : kLeastLinearShare) *
                           predictor.readings / predictor.memory;
      idle = (improved && gain_ > least) ? 0 : idle + 1;
      if (!improved) solver = Solver(kSchedule);
      if (effort_.progress)
        effort_.progress(predictor.has_gain() ? 1 : windows_[0].steps,
                         noise_.trace() / static_cast<double>(p_), predictor.theta);
    }
    predictor.converged = idle >= kIdleIterations;
    standardise_hidden_states();
    weigh_noise();
    sum_slopes();
    predictor.information = information_.selfadjointView<Eigen::Lower>();
    predictor.cost = cost_of_readings(now_) + volume_;
    Vector sizes = values_of(predictor).cwiseQuotient(predictor.deviations);
    for (int i = 0; i < predictor.learned; ++i) sizes[i] *= is_held(i) ? 0 : 1;
    predictor.freedom = static_cast<double>(n_) - doubts().sum();
    predictor.complexity = sizes.squaredNorm() + occam_factor();
    if (!std::isfinite(predictor.cost + predictor.complexity)) predictor.cost = HUGE_VAL;
    return predictor;
  }

  /// The mean square of the innovations at the start.
  double first_error() {
    if (!follow(now_)) return HUGE_VAL;
    const auto errors = now_.predictor.innovations.array();
    return errors.isNaN().select(0, errors.square()).sum() /
           static_cast<double>((!errors.isNaN()).count());
  }

  bool linearize(double& /*budget*/) override {
    weigh_noise();
    sum_slopes();
    if (iteration_ >= effort_.first_reweighing) reweigh_prior();
    cost_ = cost_of(now_);
    return true;
  }

  Verdict propose(double damping, double& /*budget*/) override {
    const Predictor& predictor = now_.predictor;
    const Vector precisions = predictor.deviations.cwiseAbs2().cwiseInverse();
    Vector step = descent_ - precisions.cwiseProduct(values_of(predictor));
    Matrix curvature = information_;
    curvature.diagonal() = (1 + damping) * (curvature.diagonal() + precisions);
    for (int i = 0; i < predictor.learned; ++i) {
      const double bound = step[i] > 0 ? record_.high[i] : record_.low[i];
      if (predictor.theta[i] != bound && !is_held(i)) continue;
      hold(i, curvature);
      step[i] = 0;
    }
    const Eigen::LLT<Eigen::Ref<Matrix>> factor(curvature);
    if (factor.info() != Eigen::Success) return Verdict::bad;
    step = factor.solve(step);
    if (!limit_growth(factor, step)) return Verdict::bad;
    trial_ = now_;
    Predictor& moved = trial_.predictor;
    auto values = moved.theta.head(moved.learned);
    values = (values + step.head(moved.learned))
                 .cwiseMax(record_.low.head(moved.learned))
                 .cwiseMin(record_.high.head(moved.learned));
    step.head(moved.learned) = values - predictor.theta.head(moved.learned);
    if (moved.has_gain())
      moved.gain += gain_units_.cwiseProduct(step.tail(moved.gain.size()).reshaped(d_, p_));
    for (Index w = 0; w < trial_.starts.cols(); ++w) {
      const Matrix& moves = eliminations_[w];
      trial_.starts.col(w) += moves.col(n_) / (1 + damping) - moves.leftCols(n_) * step;
    }
    return step.allFinite() && can_be_parameters(moved.theta) ? Verdict::good : Verdict::bad;
  }

  Verdict evaluate(double& /*budget*/) override {
    if (!follow(trial_)) return Verdict::bad;
    gain_ = cost_ - cost_of(trial_);
    if (!(gain_ > 0)) return Verdict::bad;
    std::swap(now_, trial_);
    return Verdict::good;
  }

 private:
  struct Point {
    Predictor predictor;
    Matrix starts;  ///< of each window
  };
  struct Sums {
    Matrix information;
    Vector descent;
  };

  /// Where the predictor has not been, it starts at the readings.
  [[nodiscard]] Vector first_state(const Window& window) const {
    Vector state = now_.predictor.states.col(window.first);
    if (state.allFinite()) return state;
    Recursion recursion(record_, now_.predictor, gain_units_, false);
    recursion.start(state.setZero());
    recursion.read(static_cast<int>(window.first));
    state(record_.measured) = recursion.state(record_.measured) + recursion.innovation;
    return state;
  }

  /// A guessed first state would pass for noise, against which the prior would count too much.
  void settle_starts() {
    weigh_noise();
    sum_slopes();
    trial_ = now_;
    for (Index w = 0; w < trial_.starts.cols(); ++w)
      trial_.starts.col(w) += eliminations_[w].col(n_);
    if (follow(trial_) && cost_of_readings(trial_) < cost_of_readings(now_))
      std::swap(now_, trial_);
  }

  /// The same model, with hidden states that have a mean of 0 and a spread of 1 again.
  void standardise_hidden_states() {
    using enum StateSpace::Part;
    Predictor& predictor = now_.predictor;
    const auto part = [&](StateSpace::Part which) {
      return record_.network.part(predictor.theta, which);
    };
    const Point before = now_;
    for (int k = 0; k < d_; ++k) {
      const auto states = before.predictor.states.row(k).array();
      const auto count = static_cast<double>((!states.isNaN()).count());
      const double mean = states.isNaN().select(0, states).sum() / count;
      const double spread =
          std::sqrt(states.isNaN().select(0, (states - mean).square()).sum() / count);
      if (std::ranges::count(record_.measured, k) > 0 || !(spread > 1e-3)) continue;
      for (const auto& [weights, bias] :
           {std::pair(kLinear, kBias), std::pair(kHidden, kHiddenBias)}) {
        part(bias) += mean * part(weights).col(k);
        part(weights).col(k) *= spread;
        if (record_.network.offset(weights) < predictor.learned)
          record_.network.part(predictor.deviations, weights).col(k) *= spread;
      }
      part(kRate)(k) /= spread;
      if (predictor.has_gain()) predictor.gain.row(k) /= spread;
      gain_units_.row(k) /= spread;
      now_.starts.row(k) = (now_.starts.row(k).array() - mean) / spread;
    }
    const bool is_inside = (predictor.theta.array() >= record_.low.array() &&
                            predictor.theta.array() <= record_.high.array())
                               .head(predictor.learned)
                               .all();
    if (!is_inside || !follow(now_)) now_ = before;
  }

  /// A window leaves its last sample to one that starts there.
  [[nodiscard]] int last_of(std::size_t w) const {
    const auto end = static_cast<int>(windows_[w].first + windows_[w].steps);
    return w + 1 < windows_.size() && windows_[w + 1].first == end ? end - 1 : end;
  }

  /// Calls work(share, first window, end).
  template <class Work>
  void in_shares(const Work& work) const {
    in_parallel(shares_, record_.workers(), [&](int share, int /*worker*/) {
      work(share, share * windows_.size() / shares_, (share + 1) * windows_.size() / shares_);
    });
  }

  /// Sets the states and the innovations. False if it gets lost.
  bool follow(Point& point) const {
    Predictor& predictor = point.predictor;
    std::vector<int> lost(shares_);
    in_shares([&](int share, std::size_t begin, std::size_t end) {
      Recursion recursion(record_, predictor, gain_units_, false);
      for (std::size_t w = begin; w < end && lost[share] == 0; ++w) {
        recursion.start(point.starts.col(w));
        for (auto t = static_cast<int>(windows_[w].first); t <= last_of(w); ++t) {
          if (t > windows_[w].first) recursion.step(t);
          recursion.read(t);
          if (!(recursion.state.squaredNorm() < kLost * kLost)) return void(lost[share] = 1);
          predictor.states.col(t) = recursion.state;
          for (int j = 0; j < p_; ++j)
            predictor.innovations(j, t) =
                recursion.is_read[j] ? recursion.innovation[j] : std::nan("");
        }
      }
    });
    return std::ranges::count(lost, 1) == 0;
  }

  /// Calls visit(innovation, its whitened square, the number of readings) for each sample.
  template <class Visit>
  void each_innovation(const Point& point, const Visit& visit) const {
    Vector error(p_);
    for (std::size_t w = 0; w < windows_.size(); ++w) {
      for (auto t = windows_[w].first; t <= last_of(w); ++t) {
        const auto found = point.predictor.innovations.col(t).array();
        error = found.isNaN().select(0, found);
        visit(error, whitening_.lazyProduct(error).squaredNorm(),
              static_cast<double>((!found.isNaN()).count()));
      }
    }
  }

  /// A step of expectation and maximisation for Student's scale matrix. Sensors with gaps count as
  /// independent.
  void weigh_noise() {
    Predictor& predictor = now_.predictor;
    const Vector counts = (!predictor.innovations.array().isNaN()).cast<double>().rowwise().sum();
    const Vector spreads =
        record_.network.part(predictor.theta, StateSpace::kSpread).col(0)(record_.measured);
    const Vector least = record_.least_noise.cwiseQuotient(spreads).cwiseMax(kFinestInnovation);
    if (whitening_.size() == 0) whitening_.setZero(p_, p_);
    noise_.setZero(p_, p_);
    each_innovation(now_, [&](const Vector& error, double square, double count) {
      noise_ += (kFreedom + count) / (kFreedom + square) * error.lazyProduct(error.transpose());
    });
    if (record_.has_gaps) noise_ = Matrix(noise_.diagonal().asDiagonal());
    noise_ = counts.cwiseMax(1).cwiseInverse().asDiagonal() * noise_;
    noise_.diagonal() = (1 + 1e-6) * noise_.diagonal().cwiseMax(least.cwiseAbs2());
    whitening_ = noise_.llt().matrixL().solve(Matrix::Identity(p_, p_));
    volume_ = -2 * counts.dot(whitening_.diagonal().array().log().matrix());
    predictor.readings = counts.sum();
    predictor.memory = (predictor.has_gain() ? 1 : kFreeRunCaution) *
                       memory_of(noise_.diagonal().cwiseSqrt().cwiseInverse().asDiagonal() *
                                 predictor.innovations);
  }

  [[nodiscard]] Vector values_of(const Predictor& predictor) const {
    Vector values(n_);
    values.head(predictor.learned) = predictor.theta.head(predictor.learned);
    if (predictor.has_gain())
      values.tail(d_ * p_) = predictor.gain.cwiseQuotient(gain_units_).reshaped();
    return values;
  }

  [[nodiscard]] double cost_of_readings(const Point& point) const {
    double sum = 0;
    each_innovation(point, [&](const Vector& /*error*/, double square, double count) {
      sum += (kFreedom + count) * std::log1p(square / kFreedom);
    });
    return sum;
  }

  /// Under the present noise and prior.
  [[nodiscard]] double cost_of(const Point& point) const {
    const Predictor& present = now_.predictor;
    return cost_of_readings(point) / present.memory +
           values_of(point.predictor).cwiseQuotient(present.deviations).squaredNorm() +
           point.starts.squaredNorm() / (kFirstDeviation * kFirstDeviation);
  }

  /// Adds a window to the normal equations, and eliminates its first state from them.
  void add_window(std::size_t w, Recursion& recursion, Matrix& batch, Sums& sums) {
    Matrix with_start = Matrix::Zero(n_ + d_, d_), unwhitened(n_ + d_, p_);
    Vector descent = Vector::Zero(n_ + d_), errors(batch.cols());
    Index filled = 0;
    recursion.start(now_.starts.col(w));
    for (auto t = static_cast<int>(windows_[w].first); t <= last_of(w); ++t) {
      if (t > windows_[w].first) recursion.step(t);
      recursion.read(t);
      auto error = errors.segment(filled, p_);
      error = whitening_.lazyProduct(recursion.innovation);
      const auto count = static_cast<double>(std::ranges::count(recursion.is_read, true));
      const double weight =
          std::sqrt((kFreedom + count) / (kFreedom + error.squaredNorm()) / now_.predictor.memory);
      error *= weight;
      for (int j = 0; j < p_; ++j)
        unwhitened.col(j) =
            (recursion.is_read[j] ? weight : 0) * recursion.slopes.col(record_.measured[j]);
      add_product(batch.middleCols(filled, p_).setZero(), unwhitened, whitening_.transpose());
      filled += p_;
      if (filled + p_ <= batch.cols() && t < last_of(w)) continue;
      const auto slopes = batch.leftCols(std::exchange(filled, 0));
      add_squares(sums.information, slopes);
      add_product(with_start, slopes, slopes.bottomRows(d_).transpose());
      add_product(descent, slopes, errors.head(slopes.cols()));
    }
    constexpr double kPrecision = 1 / (kFirstDeviation * kFirstDeviation);
    Matrix own = with_start.bottomRows(d_), moves(d_, n_ + 1);
    own.diagonal() = (1 + 1e-12) * own.diagonal().array() + kPrecision;
    moves << with_start.topRows(n_).transpose(), descent.tail(d_) - kPrecision * now_.starts.col(w);
    moves = own.llt().solve(moves);
    add_product(sums.information, with_start.topRows(n_), moves.leftCols(n_), -1.0);
    sums.descent += descent.head(n_) - with_start.topRows(n_) * moves.col(n_);
    eliminations_[w] = std::move(moves);
  }

  void sum_slopes() {
    std::vector<Sums> all(shares_);
    in_shares([&](int share, std::size_t begin, std::size_t end) {
      all[share] = {Matrix::Zero(n_, n_), Vector::Zero(n_)};
      Recursion recursion(record_, now_.predictor, gain_units_, true);
      Matrix batch(n_ + d_, std::max(kBatch, p_));
      for (std::size_t w = begin; w < end; ++w) add_window(w, recursion, batch, all[share]);
    });
    information_.setZero(n_, n_);
    descent_.setZero(n_);
    for (const Sums& sums : all) {
      information_ += sums.information;
      descent_ += sums.descent;
    }
  }

  /// Takes back as much of a step as makes the growth too fast, where that costs least. To refuse
  /// the step would stall all values at the limit.
  bool limit_growth(const Eigen::LLT<Eigen::Ref<Matrix>>& factor, Vector& step) const {
    const int learned = now_.predictor.learned;
    for (int round = 0; std::isfinite(effort_.most_growth); ++round) {
      Vector theta = now_.predictor.theta;
      theta.head(learned) += step.head(learned);
      const double growth = growth_of(record_, theta);
      if (growth <= effort_.most_growth) break;
      if (round == kGrowthRounds) return false;
      Vector slopes = Vector::Zero(n_);
      for (int i = 0; i < learned; ++i) {
        if (is_held(i)) continue;
        const double value = std::exchange(theta[i], theta[i] + kGrowthDifference);
        slopes[i] = (growth_of(record_, theta) - growth) / kGrowthDifference;
        theta[i] = value;
      }
      const Vector way = factor.solve(slopes);
      step -= (growth - effort_.most_growth / 2) / slopes.dot(way) * way;
    }
    return true;
  }

  [[nodiscard]] bool is_held(int i) const {
    const StateSpace& network = record_.network;
    return record_.low[i] == record_.high[i] ||
           (effort_.holds_units && i >= network.offset(StateSpace::kHidden) &&
            i < network.offset(StateSpace::kOut));
  }

  static void hold(Index i, Matrix& curvature) {
    curvature.row(i).setZero();
    curvature.col(i).setZero();
    curvature(i, i) = 1;
  }

  /// Cholesky's factor of the posterior's precision, in units of the prior's deviations.
  [[nodiscard]] Eigen::LLT<Matrix> posterior_factor() const {
    const Vector& deviations = now_.predictor.deviations;
    Matrix precision = deviations.asDiagonal() * information_ * deviations.asDiagonal();
    precision.diagonal() = (1 + 1e-12) * precision.diagonal().array() + 1;
    for (int i = 0; i < now_.predictor.learned; ++i) {
      if (is_held(i)) hold(i, precision);
    }
    return Eigen::LLT<Matrix>(precision);
  }

  [[nodiscard]] double occam_factor() const {
    const Eigen::LLT<Matrix> factor = posterior_factor();
    if (factor.info() != Eigen::Success) return static_cast<double>(n_) * std::log(1e12);
    return 2 * factor.matrixLLT().diagonal().array().log().sum();
  }

  /// The share of each value's prior variance that is left. It is 1 for one that is held.
  [[nodiscard]] Vector doubts() const {
    const Eigen::LLT<Matrix> factor = posterior_factor();
    Vector shares = Vector::Ones(n_);
    for (Index first = 0; first < n_ && factor.info() == Eigen::Success; first += kPanel) {
      const Index height = n_ - first, width = std::min(kPanel, height);
      Matrix inverse = Matrix::Identity(height, width);
      factor.matrixLLT()
          .bottomRightCorner(height, height)
          .triangularView<Eigen::Lower>()
          .solveInPlace(inverse);
      shares.segment(first, width) = inverse.colwise().squaredNorm();
    }
    return shares;
  }

  void reweigh_prior() {
    Predictor& predictor = now_.predictor;
    Vector variances = doubts().cwiseProduct(predictor.deviations.cwiseAbs2());
    for (int i = 0; i < predictor.learned; ++i) variances[i] *= is_held(i) ? 0 : 1;
    relevance_.update(values_of(predictor), variances, predictor.deviations);
  }

  const Record& record_;
  const Windows& windows_;
  const Effort& effort_;
  Index d_, p_, n_;
  Relevance relevance_;
  Point now_, trial_;
  int shares_ = 1, iterations_ = 0, iteration_ = 0;
  bool has_new_starts_ = false;
  Matrix gain_units_, noise_, whitening_;
  double volume_ = 0;  ///< the noise's part in the cost
  double cost_ = 0, gain_ = 0;
  Matrix information_;  ///< its lower half
  Vector descent_;
  /// For each window, how its first state answers each value, and last its own step.
  std::vector<Matrix> eliminations_;
};

}  // namespace

Predictor train(const Record& record, const Windows& windows, Predictor from,
                const Effort& effort) {
  Predictor fitted = Training(record, windows, from, effort).run();
  // A first state can cancel a slowly growing mode, in a window that is short enough.
  const int longest = std::ranges::max(windows, {}, &Window::steps).steps;
  if (std::isfinite(fitted.cost) || longest < kLongestSafeWindow) return fitted;
  return train(record, cut(windows, (longest + 3) / 4), std::move(from), effort);
}

double free_run_error(const Record& record, const Windows& windows, Predictor predictor) {
  predictor.gain.resize(0, 0);
  const Effort none;
  return std::sqrt(Training(record, windows, std::move(predictor), none).first_error());
}

/// The sum of the autocorrelations, until they first fall to zero.
double memory_of(const Matrix& errors) {
  const Matrix known = errors.array().isNaN().select(0, errors);
  const double power = known.squaredNorm();
  const Index size = known.cols();
  double length = 1;
  for (Index lag = 1, width = 1; lag < size / 4 && power > 0; lag += width, width = 1 + lag / 4) {
    const auto from = [&](Index column) {
      return Vector::Map(&known(0, column), known.rows() * (size - lag));
    };
    const double correlation = from(0).dot(from(lag)) / power;
    if (!(correlation > 0)) break;
    length += 2 * correlation * static_cast<double>(width);
  }
  return length;
}

}  // namespace flexplore::detail::black_box
