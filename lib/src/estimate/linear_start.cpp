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
  /// A smooth input makes the past and the future hard to tell apart, and needs more of this.
  double ridge;
};
constexpr std::array<Variant, kLinearStartVariants> kVariants{
    {{20, 1e-3}, {20, 1e-9}, {6, 1e-6}, {40, 3e-2}}};
constexpr Index kMostRegressionRows = 10000;
constexpr double kRidge = 1e-10;
/// So many stacks of a past and a future stay in the cache.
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

LinearStart::LinearStart(const Model& model, std::vector<int> measured, int most_samples,
                         int variant)
    : network_(StateSpace::of(model).value()),
      measured_(std::move(measured)),
      d_(model.states()),
      m_(model.inputs()),
      p_(std::ssize(measured_)),
      most_lags_(kVariants.at(variant).most_lags),
      variant_(variant),
      series_(p_ + m_, most_samples),
      offset_(p_ + m_),
      spread_(p_ + m_),
      ages_(most_samples),
      directions_(p_ * lags_for(most_samples, most_samples)),
      hidden_(d_),
      causes_(d_ + m_ + 1, std::min<Index>(most_samples, kMostRegressionRows)),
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
      theta_(model.parameter_count()) {
  sorted_.reserve(most_samples);
  times_.reserve(causes_.cols());
  const Index lags = lags_for(most_samples, most_samples), height = 2 * lags * (p_ + m_) + 1;
  stacks_.resize(height, kStacksAtOnce);
  root_ = gram_ = Matrix::Zero(height, height);
  weighted_ = by_past_ = Matrix::Zero(height, lags * p_);
  foreseen_.resize(lags * p_, lags * p_);
  to_state_.resize(height, d_);
}

Index LinearStart::lags_for(Index samples, Index longest) const {
  return std::max((d_ + p_ - 1) / p_,
                  std::min({most_lags_, samples / (8 * (p_ + 2 * m_)), longest / 4}));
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

/// The states are what the past says about the future readings, apart from the inputs to come.
void LinearStart::find_states(Index lags) {
  const Index width = p_ + m_, past = lags * width, given = past + lags * m_ + 1;
  const Index future = lags * p_, count = std::ssize(times_);
  auto gram = gram_.topLeftCorner(given, given + future);
  gram.setZero();
  for (Index first = 0; first < count; first += kStacksAtOnce) {
    auto stacks = stacks_.topLeftCorner(given + future, std::min(kStacksAtOnce, count - first));
    stacks.row(given - 1).setOnes();
    for (Index i = 0; i < stacks.cols(); ++i) {
      for (Index lag = 0, t = times_[first + i]; lag < lags; ++lag) {
        stacks.col(i).segment(lag * width, width) = series_.col(t - lag);
        stacks.col(i).segment(past + lag * m_, m_) = series_.col(t + 1 + lag).tail(m_);
        stacks.col(i).segment(given + lag * p_, p_) = series_.col(t + lag).head(p_);
      }
    }
    add_product(gram, stacks.topRows(given), stacks.transpose(), 1 / static_cast<double>(count));
  }
  root_.topLeftCorner(given, given) = gram.leftCols(given);
  by_past_.setZero();
  by_past_.topLeftCorner(given, future) = gram.rightCols(future);
  regress(root_.topLeftCorner(given, given), kVariants.at(variant_).ridge,
          by_past_.topLeftCorner(given, future));
  weighted_.setZero();
  add_product(weighted_.topRows(past), gram.topLeftCorner(past, past), by_past_.topRows(past));
  foreseen_ = by_past_.topRows(past).transpose().lazyProduct(weighted_.topRows(past));
  directions_.compute(foreseen_);
  sizes_ = directions_.values.tail(d_).cwiseMax(1e-12 * directions_.values.maxCoeff() + 1e-100);
  to_state_.setZero();
  add_product(to_state_.topRows(past), by_past_.topRows(past), directions_.vectors.rightCols(d_));

  const auto write_state = [&](Index t, VectorOut state) {
    state.setZero();
    for (Index lag = 0; lag < lags; ++lag)
      state +=
          to_state_.middleRows(lag * width, width).transpose().lazyProduct(series_.col(t - lag));
    state.array() /= sizes_.array().sqrt();
  };
  for (Index i = 0; i < count; ++i) {
    write_state(times_[i], causes_.col(i).head(d_));
    write_state(times_[i] + 1, changes_.col(i));
    changes_.col(i) -= causes_.col(i).head(d_);
    causes_.col(i).tail(m_ + 1) << series_.col(times_[i] + 1).tail(m_), 1;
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

/// A state too many may come out unstable, which is then damped: the fit finds a true instability
/// by itself.
void LinearStart::fit_changes() {
  constexpr int kSquarings = 12;
  constexpr double kMostGrowth = 1e4;
  const Index count = std::ssize(times_);
  const auto causes = causes_.leftCols(count), changes = changes_.leftCols(count);
  sizes_ = (changes.rowwise().norm() / std::sqrt(count)).cwiseMax(1e-9);
  small_gram_ = causes.lazyProduct(causes.transpose());
  linear_ = causes.lazyProduct(changes.transpose());
  regress(small_gram_, kRidge * static_cast<double>(count), linear_);
  for (double damping = 1e-4; damping < 1; damping *= 1.5) {
    power_ = step_ = Matrix::Identity(d_, d_) + linear_.topRows(d_);
    for (int i = 0; i < kSquarings; ++i) power_ = square_ = power_.lazyProduct(power_);
    if (power_.norm() < kMostGrowth) break;
    linear_.topRows(d_) -= damping * step_;
  }
  for (Index k = 0; k < d_; ++k) linear_.col(k) /= sizes_[k];
}

void LinearStart::write_theta(double dt, std::uint64_t seed) {
  theta_.setZero();
  network_.part(theta_, StateSpace::kLinear) = linear_.topRows(d_ + m_).transpose();
  network_.part(theta_, StateSpace::kBias) = linear_.bottomRows(1).transpose();
  network_.part(theta_, StateSpace::kRate) = sizes_ / dt;
  auto offset = network_.part(theta_, StateSpace::kOffset);
  auto spread = network_.part(theta_, StateSpace::kSpread);
  spread.setOnes();
  for (Index j = 0; j < p_ + m_; ++j) {
    const Index place = j < p_ ? measured_[j] : d_ + j - p_;
    offset(place) = offset_[j];
    spread(place) = spread_[j];
  }
  draw_units(network_, seed, theta_);
}

bool LinearStart::fit(const DelayLine& delay_line, double dt, const Samples& samples,
                      std::uint64_t seed) {
  read_series(delay_line, samples);
  const Index lags = lags_for(length_, *std::max_element(ages_.begin(), ages_.begin() + length_));
  times_.clear();
  for (Index t = 0; t + lags < length_; t += 1 + length_ / kMostRegressionRows) {
    if (ages_[t + lags] >= 2 * lags) times_.push_back(t);
  }
  if (std::ssize(times_) < 2 * (d_ + m_ + 1) || series_.topLeftCorner(p_, length_).isZero(1e-9))
    return false;
  find_states(lags);
  measure_basis();
  fit_changes();
  write_theta(dt, seed);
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
