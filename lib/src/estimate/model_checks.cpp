#include "estimate/model_checks.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <cmath>
#include <numeric>

#include "estimate/information/eigen_pairs.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

constexpr std::size_t kMostNames = 12;
/// A direction is seen if it moves some reading or rate by this share of what the others do.
constexpr double kLeastSeen = 1e-6;
constexpr Index kWhitenessLags = 20;
constexpr double kWhitenessDeviations = 3.5;

/// The columns of the result are an orthonormal basis of what those of `vectors` span.
Matrix span_of(const Matrix& vectors) {
  const auto [sizes, axes] = eigen_pairs(vectors * vectors.transpose());
  return axes.rightCols((sizes.array() > kLeastSeen * kLeastSeen * sizes.maxCoeff()).count());
}

Matrix with_unit_columns(Matrix vectors) {
  for (auto column : vectors.colwise()) {
    const double size = column.norm();
    column = size > 0 && std::isfinite(size) ? Vector(column / size) : Vector::Zero(column.size());
  }
  return vectors;
}

}  // namespace

std::string in_words(const std::vector<std::string>& names) {
  if (names.size() > kMostNames) {
    return fmt::format("{} and {} more", fmt::join(names.begin(), names.begin() + kMostNames, ", "),
                       names.size() - kMostNames);
  }
  if (names.size() == 1) return names[0];
  return fmt::format("{} and {}", fmt::join(names.begin(), names.end() - 1, ", "), names.back());
}

void warn_of_hidden_states(const Dynamics& delayed, const Sensors& sensors, const Samples& samples,
                           VectorIn spread, std::vector<std::string>& warnings) {
  const Index d = spread.size(), count = 16, p = sensors.size();
  Dynamics dynamics = delayed.with({});
  Matrix points(count, dynamics.columns());
  for (Index i = 0; i < count; ++i) {
    const auto t = static_cast<int>(i * (samples.size() - 1) / (count - 1));
    points.row(i) = samples[t].point.head(points.cols());
  }
  const Index n = dynamics.model().parameter_count();
  Matrix outputs(count, p), by_theta(n, count * std::max(p, d));
  Matrix read(count * p, d), stepped(count * d, d);
  sensors.linearize(points, outputs, by_theta.leftCols(count * p), read);
  dynamics.jacobians(points, {}, by_theta.leftCols(count * d), stepped);
  if (!stepped.allFinite() || !read.allFinite()) return;

  // What moves something that is seen is seen too.
  Matrix seen = span_of(with_unit_columns(spread.asDiagonal() * read.transpose()));
  for (Index before = 0; seen.cols() > before && seen.cols() < d;) {
    before = seen.cols();
    Matrix more(d, (count + 1) * before);
    more.rightCols(before) = seen;
    for (Index i = 0; i < count; ++i) {
      const Matrix change = spread.cwiseInverse().asDiagonal() *
                            (stepped.middleRows(i * d, d) - Matrix::Identity(d, d)) *
                            spread.asDiagonal();
      more.middleCols(i * before, before) = change.transpose() * seen / (change.norm() + 1e-300);
    }
    seen = span_of(more);
  }
  std::vector<std::string> names;
  for (Index k = 0; k < d; ++k) {
    if (seen.row(k).squaredNorm() < 1 - 1e-4) names.push_back(std::to_string(k));
  }
  if (names.empty()) return;
  warnings.push_back(fmt::format(
      "the sensors cannot tell the state{0} {1}, whose estimate{0} only follow{2} the model from a "
      "guess; add a sensor, or leave {3} out of the model",
      names.size() == 1 ? "" : "s", in_words(names), names.size() == 1 ? "s" : "",
      names.size() == 1 ? "it" : "them"));
}

Autocorrelations::Autocorrelations(int sensors)
    : recent_(kWhitenessLags + 1, sensors), sums_(recent_), counts_(sensors) {
  clear();
}

void Autocorrelations::clear() {
  recent_.setZero();
  sums_.setZero();
  counts_.setZero();
}

void Autocorrelations::add(int sensor, double innovation) {
  double* const recent = recent_.col(sensor).data();
  std::copy_backward(recent, recent + kWhitenessLags, recent + kWhitenessLags + 1);
  recent[0] = innovation;
  sums_.col(sensor) += innovation * recent_.col(sensor);
  counts_[sensor] += 1;
}

/// Ljung and Box's test.
Whiteness Autocorrelations::whiteness() const {
  Whiteness result;
  for (Index j = 0; j < counts_.size(); ++j) {
    const double size = counts_[j], power = sums_(0, j);
    const double lags = std::min<double>(kWhitenessLags, std::floor(size / 5));
    if (lags < 1 || power == 0) continue;
    double statistic = 0, memory = 1;
    for (int lag = 1; lag <= lags; ++lag) {
      const double correlation = sums_(lag, j) / power;
      statistic += correlation * correlation / (size - lag);
      memory += 2 * std::abs(correlation);
    }
    // The cube root of a chi-square is nearly normal.
    const double variance = 2 / (9 * lags), root = std::cbrt(statistic * size * (size + 2) / lags);
    const bool white = root - 1 + variance < kWhitenessDeviations * std::sqrt(variance);
    result.is_white = result.is_white && white;
    result.inflation = std::max(result.inflation, power / size * (white ? 1 : memory));
  }
  return result;
}

void Autocorrelations::serialize(Archive& archive) {
  for (Matrix* part : {&recent_, &sums_}) archive.numbers(*part);
  archive.numbers(counts_);
}

Whiteness whiteness_of(const Matrix& innovations) {
  Autocorrelations sums(static_cast<int>(innovations.rows()));
  for (int j = 0; j < innovations.rows(); ++j) {
    for (const double innovation : innovations.row(j)) {
      if (!std::isnan(innovation)) sums.add(j, innovation);
    }
  }
  return sums.whiteness();
}

}  // namespace flexplore::detail
