#include "estimate/linear_start.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "flexplore/generator.hpp"
#include "support/cholesky.hpp"
#include "support/product.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

struct Variant {
  Index most_lags;
  bool chooses_lags;  ///< by Akaike's criterion
  /// The states are those that matter most to a free run, and not to the next prediction.
  bool looks_ahead;
  /// A smooth input makes the lags hard to tell apart, and needs more of this.
  double ridge;
};
constexpr std::array<Variant, kLinearStartVariants> kVariants{{{20, true, false, 1e-13},
                                                               {20, true, true, 1e-13},
                                                               {20, false, false, 1e-4},
                                                               {40, false, true, 1e-2}}};
constexpr Index kMostRegressionRows = 10000;
constexpr double kRidge = 1e-14;
/// So many pasts stay in the cache.
constexpr Index kStacksAtOnce = 64;

/// A missing reading is the last one, or at the start the next.
template <class Row>
void fill_missing(Row row) {
  const auto known = std::ranges::find_if(row, [](double value) { return !std::isnan(value); });
  double last = known == row.end() ? 0 : *known;
  for (double& value : row) last = value = std::isnan(value) ? last : value;
}

/// Keeps spikes within a few times the range of nearly all values.
template <class Row>
void tame(Row row, std::vector<double>& sorted) {
  sorted.assign(row.begin(), row.end());
  std::ranges::sort(sorted);
  const double low = sorted[sorted.size() / 50],
               high = sorted[sorted.size() - 1 - sorted.size() / 50];
  if (high > low) row = row.cwiseMax(low - 2 * (high - low)).cwiseMin(high + 2 * (high - low));
}

/// Replaces the causes' products with the effects by the best coefficients, and spoils `gram`.
void regress(MatrixOut gram, double ridge, MatrixOut cross) {
  gram.diagonal().array() += ridge;
  take_root(gram, 1e-15, 1);
  for (auto column : cross.colwise()) {
    solve_forwards(gram, column);
    solve_backwards(gram, column);
  }
}

}  // namespace

LinearStart::LinearStart(const StateSpace& network, std::vector<int> measured, int most_samples,
                         int variant)
    : network_(network),
      measured_(std::move(measured)),
      d_(network.states()),
      m_(network.inputs()),
      p_(std::ssize(measured_)),
      variant_(variant),
      series_(p_ + m_, most_samples),
      offset_(p_ + m_),
      spread_(p_ + m_),
      ages_(most_samples),
      noise_root_(p_, p_),
      directions_(p_ * lags_for(most_samples, most_samples)),
      hidden_(d_),
      causes_(d_ + m_ + 1 + p_, std::min<Index>(most_samples, kMostRegressionRows)),
      changes_(d_, causes_.cols()),
      small_gram_(causes_.rows(), causes_.rows()),
      outputs_(d_, p_),
      basis_(d_, d_),
      linear_(causes_.rows(), d_),
      step_(basis_),
      power_(basis_),
      square_(basis_),
      state_(d_),
      sizes_(d_),
      theta_(network.size()) {
  sorted_.reserve(most_samples);
  times_.reserve(causes_.cols());
  const Index lags = lags_for(most_samples, most_samples), past = lags * (p_ + m_);
  stacks_.resize(1 + past + p_, kStacksAtOnce);
  root_ = gram_ = Matrix::Zero(stacks_.rows(), stacks_.rows());
  by_past_.resize(1 + past, p_);
  weighted_ = ahead_ = Matrix::Zero(past, lags * p_);
  foreseen_.resize(lags * p_, lags * p_);
  to_state_.resize(past, d_);
}

/// A regression needs several samples for each coefficient.
Index LinearStart::lags_for(Index samples, Index longest) const {
  return std::max((d_ + p_ - 1) / p_, std::min({kVariants.at(variant_).most_lags,
                                                samples / (5 * (p_ + m_)), longest / 4}));
}

void LinearStart::read_series(const DelayLine& delay_line, const Samples& samples) {
  const auto d = static_cast<int>(d_), m = static_cast<int>(m_);
  length_ = std::min<Index>(samples.size(), series_.cols());
  for (int t = 0; t < length_; ++t) {
    const Samples::Sample sample = samples[samples.size() - static_cast<int>(length_) + t];
    auto input = series_.col(t).tail(m_);
    series_.col(t).head(p_) = sample.reading;
    input = delay_line.mean_input(sample.point, d, m);
    if (delay_line.hold == InputHold::linear)
      input = (input + delay_line.last_input(sample.point, d, m)) / 2;
    ages_[t] = t == 0 || sample.is_jump() ? 0 : ages_[t - 1] + 1;
  }
  for (Index j = 0; j < p_ + m_; ++j) {
    auto row = series_.row(j).head(length_);
    fill_missing(row);
    tame(row, sorted_);
    row.array() -= offset_[j] = row.mean();
    const double spread = row.norm() / std::sqrt(length_);
    row /= spread_[j] = spread > 1e-12 * std::abs(offset_[j]) + 1e-100 ? spread : 1;
  }
}

/// What is known when the reading at t is predicted.
void LinearStart::write_past(Index t, VectorOut past) const {
  for (Index row = 0; row < past.size(); row += p_ + m_, --t)
    past.segment(row, p_ + m_) << series_.col(t - 1).head(p_), series_.col(t).tail(m_);
}

void LinearStart::sum_products(Index lags) {
  const Index past = lags * (p_ + m_), height = 1 + past + p_, count = std::ssize(times_);
  auto gram = gram_.topLeftCorner(height, height);
  gram.setZero();
  for (Index first = 0; first < count; first += kStacksAtOnce) {
    auto stacks = stacks_.topLeftCorner(height, std::min(kStacksAtOnce, count - first));
    stacks.row(0).setOnes();
    for (Index i = 0; i < stacks.cols(); ++i) {
      write_past(times_[first + i], stacks.col(i).segment(1, past));
      stacks.col(i).tail(p_) = series_.col(times_[first + i]).head(p_);
    }
    add_product(gram, stacks, stacks.transpose(), 1 / static_cast<double>(count));
  }
  auto root = root_.topLeftCorner(height, height);
  root = gram;
  root.diagonal().array() += kVariants.at(variant_).ridge;
  take_root(root, 1e-15, 1);
  root.triangularView<Eigen::StrictlyLower>().setZero();
}

/// The logarithm of the determinant of the innovations' covariance, whose root it leaves. One
/// factor serves all numbers of lags, since each one's regressors begin the next one's.
double LinearStart::unexplained_volume(Index lags, Index most) {
  const Index first = 1 + lags * (p_ + m_), readings = 1 + most * (p_ + m_);
  const auto left = root_.block(first, readings, readings + p_ - first, p_);
  noise_root_ = left.transpose().lazyProduct(left);
  take_root(noise_root_, 1e-15, 1);
  return 2 * noise_root_.diagonal().array().log().sum();
}

/// Returns the number of lags that it has used.
Index LinearStart::regress_on_past(Index most) {
  const auto count = static_cast<double>(times_.size());
  std::pair best(HUGE_VAL, most);
  for (Index lags = lags_for(0, 0); lags <= most && kVariants.at(variant_).chooses_lags; ++lags) {
    const auto regressors = static_cast<double>(1 + lags * (p_ + m_));
    const double left = std::max(count - regressors - static_cast<double>(p_) - 1, 1.0);
    const double penalty = 2 * static_cast<double>(p_) * regressors / left;
    best = std::min(best, {unexplained_volume(lags, most) + penalty, lags});
  }
  const Index lags = best.second, given = 1 + lags * (p_ + m_);
  unexplained_volume(lags, most);
  by_past_.topRows(given) = root_.block(0, 1 + most * (p_ + m_), given, p_);
  for (Index j = 0; j < p_; ++j)
    solve_backwards(root_.topLeftCorner(given, given), by_past_.col(j).head(given));
  return lags;
}

/// The states are what the past adds to the predictions to come, over their noise.
void LinearStart::find_states(Index lags) {
  const Index width = p_ + m_, past = lags * width;
  ahead_.setZero();
  for (Index j = 0; j < lags; ++j) {
    auto block = ahead_.block(0, j * p_, past, p_);
    block.topRows(past - j * width) = by_past_.middleRows(1 + j * width, past - j * width);
    for (Index i = 0; i < j && kVariants.at(variant_).looks_ahead; ++i)
      add_product(block, ahead_.block(0, (j - 1 - i) * p_, past, p_),
                  by_past_.middleRows(1 + i * width, p_));
  }
  for (Index column = 0; column < lags * p_; ++column) {
    const Index j = column % p_;
    for (Index l = 0; l < j; ++l)
      ahead_.col(column) -= noise_root_(l, j) * ahead_.col(column - j + l);
    ahead_.col(column) /= noise_root_(j, j);
  }
  weighted_.setZero();
  add_product(weighted_.topRows(past), gram_.block(1, 1, past, past), ahead_.topRows(past));
  foreseen_ = ahead_.topRows(past).transpose().lazyProduct(weighted_.topRows(past));
  directions_.compute(foreseen_);
  sizes_ = directions_.values.tail(d_).cwiseMax(1e-14 * directions_.values.maxCoeff() + 1e-100);
  to_state_.setZero();
  add_product(to_state_.topRows(past), ahead_.topRows(past), directions_.vectors.rightCols(d_));

  const auto write_state = [&](Index t, VectorOut state) {
    write_past(t, stacks_.col(0).head(past));
    state = to_state_.topRows(past).transpose().lazyProduct(stacks_.col(0).head(past));
    state.array() /= sizes_.array().sqrt();
  };
  for (Index i = 0; i < std::ssize(times_); ++i) {
    write_state(times_[i], causes_.col(i).head(d_));
    write_state(times_[i] + 1, changes_.col(i));
    changes_.col(i) -= causes_.col(i).head(d_);
    causes_.col(i).segment(d_, m_ + 1) << series_.col(times_[i] + 1).tail(m_), 1;
  }
}

/// Takes the states to a basis in which the measured ones are the outputs, and the others are at
/// right angles to them.
void LinearStart::measure_basis() {
  const Index count = std::ssize(times_);
  auto states = causes_.topLeftCorner(d_, count);
  square_ = states.lazyProduct(states.transpose());
  outputs_.setZero();
  for (Index i = 0; i < count; ++i)
    outputs_ += states.col(i).lazyProduct(series_.col(times_[i]).head(p_).transpose());
  regress(square_, kRidge * static_cast<double>(count), outputs_);
  square_ = outputs_.lazyProduct(outputs_.transpose());
  hidden_.compute(square_);
  for (Index k = 0, hidden = 0; k < d_; ++k) {
    const auto sensor = std::ranges::find(measured_, k);
    basis_.row(k) = sensor == measured_.end() ? hidden_.vectors.col(hidden++)
                                              : outputs_.col(sensor - measured_.begin());
  }
  for (Index i = 0; i < count; ++i) {
    states.col(i) = state_ = basis_.lazyProduct(states.col(i));
    changes_.col(i) = state_ = basis_.lazyProduct(changes_.col(i));
  }
}

/// The innovation is among the causes, since a controller's input may have answered it.
void LinearStart::fit_changes() {
  const Index count = std::ssize(times_);
  auto causes = causes_.leftCols(count);
  const auto changes = changes_.leftCols(count);
  for (Index j = 0; j < p_; ++j) {
    for (Index i = 0; i < count; ++i)
      causes(d_ + m_ + 1 + j, i) = series_(j, times_[i]) - causes(measured_[j], i);
  }
  sizes_ = (changes.rowwise().norm() / std::sqrt(count)).cwiseMax(1e-9);
  small_gram_ = causes.lazyProduct(causes.transpose());
  linear_ = causes.lazyProduct(changes.transpose());
  regress(small_gram_, kRidge * static_cast<double>(count), linear_);
}

void LinearStart::make_stable() {
  constexpr int kSquarings = 12;
  constexpr double kMostGrowth = 1e4;
  for (double damping = 1e-4; damping < 1; damping *= 1.5) {
    power_ = step_ = Matrix::Identity(d_, d_) + linear_.topRows(d_);
    for (int i = 0; i < kSquarings; ++i) power_ = square_ = power_.lazyProduct(power_);
    if (power_.norm() < kMostGrowth) break;
    linear_.topRows(d_) -= damping * step_;
  }
  write_linear_part();
}

void LinearStart::write_linear_part() {
  for (Index k = 0; k < d_; ++k) {
    network_.part(theta_, StateSpace::kLinear).row(k) = linear_.col(k).head(d_ + m_) / sizes_[k];
    network_.part(theta_, StateSpace::kBias)(k) = linear_(d_ + m_, k) / sizes_[k];
  }
}

void LinearStart::write_scales(double dt) {
  network_.part(theta_, StateSpace::kRate) = sizes_ / dt;
  auto offset = network_.part(theta_, StateSpace::kOffset);
  auto spread = network_.part(theta_, StateSpace::kSpread);
  spread.setOnes();
  for (Index j = 0; j < p_ + m_; ++j) {
    const Index place = j < p_ ? measured_[j] : d_ + j - p_;
    offset(place) = offset_[j];
    spread(place) = spread_[j];
  }
}

bool LinearStart::fit(const DelayLine& delay_line, double dt, const Samples& samples,
                      std::uint64_t seed) {
  read_series(delay_line, samples);
  const Index lags = lags_for(length_, *std::max_element(ages_.begin(), ages_.begin() + length_));
  times_.clear();
  for (Index t = 0; t + 1 < length_; t += 1 + length_ / kMostRegressionRows) {
    if (ages_[t + 1] > lags) times_.push_back(t);
  }
  if (std::ssize(times_) < 2 * (d_ + m_ + 1) || series_.topLeftCorner(p_, length_).isZero(1e-9))
    return false;
  sum_products(lags);
  find_states(regress_on_past(lags));
  measure_basis();
  fit_changes();
  theta_.setZero();
  write_linear_part();
  write_scales(dt);
  draw_units(network_, seed, theta_);
  return theta_.allFinite();
}

void draw_units(const StateSpace& network, std::uint64_t seed, Vector& theta) {
  Generator generator(seed, 3);
  auto hidden = network.part(theta, StateSpace::kHidden);
  const double reach = std::sqrt(3.0 / static_cast<double>(hidden.cols()));
  for (double& weight : hidden.reshaped()) weight = generator.uniform(-reach, reach);
  for (double& bias : network.part(theta, StateSpace::kHiddenBias).reshaped())
    bias = generator.uniform(-1, 1);
}

void require_distinct(std::vector<int> measured) {
  std::ranges::sort(measured);
  require(std::ranges::adjacent_find(measured) == measured.end(),
          "measured names a state twice; the built-in network needs one for each sensor");
}

}  // namespace flexplore::detail
