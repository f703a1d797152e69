#include "estimate/linear_start.hpp"

#include <Eigen/Cholesky>
#include <algorithm>
#include <array>
#include <cmath>

#include "estimate/information/eigen_pairs.hpp"
#include "flexplore/generator.hpp"
#include "model/state_space.hpp"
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

/// The samples as columns, each row with mean 0 and deviation 1.
struct Series {
  Matrix values;  ///< the readings, and the inputs that led up to them
  Vector offset, spread;
  std::vector<int> ages;  ///< the samples since the last jump
};

/// A missing reading is the last one, or at the start the next.
void fill_missing(Matrix& values) {
  for (auto row : values.rowwise()) {
    const auto known = std::ranges::find_if(row, [](double value) { return !std::isnan(value); });
    double last = known == row.end() ? 0 : *known;
    for (double& value : row) last = value = std::isnan(value) ? last : value;
  }
}

/// Keeps spikes within a few times the range of nearly all values.
void tame(Matrix& values) {
  for (auto row : values.rowwise()) {
    std::vector<double> sorted(row.begin(), row.end());
    std::ranges::sort(sorted);
    const double low = sorted[sorted.size() / 50],
                 high = sorted[sorted.size() - 1 - sorted.size() / 50];
    if (high > low) row = row.cwiseMax(low - 2 * (high - low)).cwiseMin(high + 2 * (high - low));
  }
}

Series series_of(const Dynamics& dynamics, const Samples& samples) {
  const int d = dynamics.model().states(), m = dynamics.model().inputs();
  const DelayLine& delay_line = dynamics.delay_line();
  Series series{Matrix(samples[0].reading.size() + m, samples.size()), {}, {}, {}};
  for (int t = 0; t < samples.size(); ++t) {
    const Samples::Sample sample = samples[t];
    Vector input = delay_line.mean_input(sample.point, d, m);
    if (delay_line.hold == InputHold::linear)
      input = (input + delay_line.last_input(sample.point, d, m)) / 2;
    series.values.col(t).head(sample.reading.size()) = sample.reading;
    series.values.col(t).tail(m) = input;
    series.ages.push_back(t == 0 || sample.is_jump() ? 0 : series.ages.back() + 1);
  }
  fill_missing(series.values);
  tame(series.values);
  series.offset = series.values.rowwise().mean();
  series.values.colwise() -= series.offset;
  series.spread = series.values.rowwise().norm() / std::sqrt(samples.size());
  const auto moves = series.spread.array() > 1e-12 * series.offset.array().abs() + 1e-100;
  series.spread = moves.select(series.spread, 1);
  series.values.array().colwise() /= series.spread.array();
  return series;
}

/// The matrix that best maps the columns of `causes` to those of `effects`.
Matrix regress(const Matrix& effects, const Matrix& causes, double ridge = kRidge) {
  Matrix gram = causes * causes.transpose();
  gram.diagonal().array() += ridge * static_cast<double>(causes.cols());
  return gram.llt().solve(causes * effects.transpose()).transpose();
}

/// The states at these times, and one period later: what the past says about the future readings,
/// apart from the inputs to come.
std::pair<Matrix, Matrix> subspace_states(const Series& series, const std::vector<Index>& times,
                                          Index lags, double ridge, Index p, Index d) {
  const Index width = series.values.rows(), m = width - p, count = std::ssize(times);
  Matrix causes = Matrix::Ones(lags * (width + m) + 1, count);
  Matrix future(lags * p, count), next_past(lags * width, count);
  for (Index i = 0; i < count; ++i) {
    for (Index lag = 0; lag < lags; ++lag) {
      causes.col(i).segment(lag * width, width) = series.values.col(times[i] - lag);
      next_past.col(i).segment(lag * width, width) = series.values.col(times[i] + 1 - lag);
      causes.col(i).segment(lags * width + lag * m, m) =
          series.values.col(times[i] + 1 + lag).tail(m);
      future.col(i).segment(lag * p, p) = series.values.col(times[i] + lag).head(p);
    }
  }
  const Matrix by_past = regress(future, causes, ridge).leftCols(lags * width);
  const Matrix foreseen = by_past * causes.topRows(lags * width);
  const auto [sizes, axes] =
      eigen_pairs(foreseen * foreseen.transpose() / static_cast<double>(count));
  const Vector scales = sizes.tail(d).cwiseMax(1e-12 * sizes.maxCoeff() + 1e-100).cwiseSqrt();
  const Matrix to_state = scales.cwiseInverse().asDiagonal() * axes.rightCols(d).transpose();
  return {to_state * foreseen, to_state * (by_past * next_past)};
}

/// The changes of the states in a period, from the states and the other causes. A state too many
/// may come out unstable, which is then damped: the fit finds a true instability by itself.
Matrix stable_fit(const Matrix& changes, const Matrix& causes) {
  constexpr int kSquarings = 12;
  constexpr double kMostGrowth = 1e4;
  const Index d = changes.rows();
  Matrix linear = regress(changes, causes);
  for (double damping = 1e-4; damping < 1; damping *= 1.5) {
    Matrix power = Matrix::Identity(d, d) + linear.leftCols(d);
    const Matrix step = power;
    for (int i = 0; i < kSquarings; ++i) power = power * power;
    if (power.norm() < kMostGrowth) break;
    linear.leftCols(d) -= damping * step;
  }
  return linear;
}

/// A basis in which the measured states are the outputs, and the others are at right angles to
/// them.
Matrix measured_basis(const Matrix& outputs, const std::vector<int>& measured) {
  const Index d = outputs.cols();
  const Matrix axes = eigen_pairs(outputs.transpose() * outputs).second;
  Matrix basis(d, d);
  for (Index k = 0, hidden = 0; k < d; ++k) {
    const auto sensor = std::ranges::find(measured, k);
    if (sensor == measured.end()) {
      basis.row(k) = axes.col(hidden++).transpose();
    } else {
      basis.row(k) = outputs.row(sensor - measured.begin());
    }
  }
  return basis;
}

}  // namespace

void draw_units(const Model& model, std::uint64_t seed, Vector& theta) {
  const StateSpace network = StateSpace::of(model).value();
  Generator generator(seed, 3);
  const double reach = std::sqrt(3.0 / static_cast<double>(model.states() + model.inputs()));
  for (double& weight : network.part(theta, StateSpace::kHidden).reshaped())
    weight = generator.uniform(-reach, reach);
  for (double& bias : network.part(theta, StateSpace::kHiddenBias).reshaped())
    bias = generator.uniform(-1, 1);
}

void require_distinct(std::vector<int> measured) {
  std::ranges::sort(measured);
  require(std::ranges::adjacent_find(measured) == measured.end(),
          "measured names a state twice; the built-in network needs one for each sensor");
}

std::optional<Vector> linear_start(const Dynamics& dynamics, const Samples& samples,
                                   const std::vector<int>& measured, std::uint64_t seed,
                                   int variant) {
  const Model& model = dynamics.model();
  const Index d = model.states(), m = model.inputs(), p = std::ssize(measured);
  const Series series = series_of(dynamics, samples);
  const Index longest = std::ranges::max(series.ages);
  const Index lags = std::max(
      (d + p - 1) / p,
      std::min({kVariants.at(variant).most_lags, samples.size() / (8 * (p + 2 * m)), longest / 4}));
  std::vector<Index> times;
  for (Index t = 0; t + lags < samples.size(); t += 1 + samples.size() / kMostRegressionRows) {
    if (series.ages[t + lags] >= 2 * lags) times.push_back(t);
  }
  const Index count = std::ssize(times);
  if (count < 2 * (d + m + 1) || series.values.topRows(p).isZero(1e-9)) return std::nullopt;

  const auto [now, next] = subspace_states(series, times, lags, kVariants.at(variant).ridge, p, d);
  Matrix causes = Matrix::Ones(d + m + 1, count);
  Matrix readings(p, count);
  for (Index i = 0; i < count; ++i) {
    readings.col(i) = series.values.col(times[i]).head(p);
    causes.col(i).segment(d, m) = series.values.col(times[i] + 1).tail(m);
  }
  const Matrix basis = measured_basis(regress(readings, now), measured);
  causes.topRows(d) = basis * now;
  const Matrix changes = basis * (next - now);
  const Vector sizes = (changes.rowwise().norm() / std::sqrt(count)).cwiseMax(1e-9);
  const Matrix linear = sizes.cwiseInverse().asDiagonal() * stable_fit(changes, causes);

  const StateSpace network = StateSpace::of(model).value();
  Vector theta = Vector::Zero(model.parameter_count());
  network.part(theta, StateSpace::kLinear) = linear.leftCols(d + m);
  network.part(theta, StateSpace::kBias) = linear.rightCols(1);
  network.part(theta, StateSpace::kRate) = sizes / dynamics.dt();
  auto offset = network.part(theta, StateSpace::kOffset);
  auto spread = network.part(theta, StateSpace::kSpread);
  spread.setOnes();
  for (Index j = 0; j < p + m; ++j) {
    const Index place = j < p ? measured[j] : d + j - p;
    offset(place) = series.offset[j];
    spread(place) = series.spread[j];
  }
  draw_units(model, seed, theta);
  if (!theta.allFinite()) return std::nullopt;
  return theta;
}

}  // namespace flexplore::detail
