// Errors follow an input if its past improves their prediction from the past errors (Granger's
// test), and if they also correlate with it directly. Under feedback a right model can fail either
// test alone: its simulation errors correlate with the input that fought them, and that input
// reveals the sensor noise in its one-step errors.

#include <fmt/format.h>

#include <Eigen/Cholesky>
#include <algorithm>
#include <array>
#include <cmath>
#include <span>
#include <utility>

#include "data/symptoms/readings.hpp"
#include "data/symptoms/symptoms.hpp"
#include "support/spelling.hpp"

namespace flexplore::detail {
namespace {

constexpr std::size_t kResidualRows = 20'000;
/// The past is summed in blocks that end at these lags, so a few numbers reach far back.
constexpr std::array kPastBlocks{1, 2, 3, 4, 8, 16, 32, 64, 128};
constexpr Eigen::Index kPastSize = kPastBlocks.size();
/// Of this many other columns, the errors of this many blocks take part.
constexpr int kOtherResiduals = 7, kOtherBlocks = 5;
/// The input counts with its square and its cube, which show a dead zone or a saturation.
constexpr int kInputPowers = 3;
/// Beyond those that the regressions use up.
constexpr Eigen::Index kSpareResiduals = 30;
/// In standard errors. Chance passes the first once in 100,000 tests.
constexpr double kGrangerErrors = 4.3, kDirectErrors = 3, kFeedbackErrors = 3;
/// The products of error and input are summed in this many batches, which are nearly independent
/// however the two are autocorrelated.
constexpr Eigen::Index kProductBatches = 16;
/// The input must explain this share of the errors' variance, and this share of the signal's size.
constexpr double kLeastFollowedShare = 0.2, kLeastFollowedSize = 0.01;
/// Errors of this share of the signal's size are mostly the signal, which a controller follows. An
/// unstable plant gives them with the right model.
constexpr double kLostTrack = 0.5;

/// Centres the values, takes out what they share with the earlier series, and scales them to 1.
/// False if nothing is left.
bool standardise_readings(ColumnReadings& readings, std::span<const ColumnReadings> earlier = {}) {
  const auto count = static_cast<double>(readings.size());
  double mean = 0, before = 0, after = 0;
  for (const RowValue& reading : readings) mean += reading.value / count;
  for (RowValue& reading : readings) {
    before += reading.value * reading.value;
    reading.value -= mean;
  }
  for (const ColumnReadings& other : earlier) {
    double shared = 0;
    for (std::size_t k = 0; k < other.size(); ++k) shared += other[k].value * readings[k].value;
    for (std::size_t k = 0; k < other.size(); ++k) {
      readings[k].value -= shared / count * other[k].value;
    }
  }
  for (const RowValue& reading : readings) after += reading.value * reading.value;
  if (!(after > 1e-18 * before) || !std::isfinite(after)) return false;
  for (RowValue& reading : readings) reading.value /= std::sqrt(after / count);
  return true;
}

/// For each target, the block means of the series before the target's row, or up to `ahead` rows
/// later. What lies before the series' span counts as zero.
Matrix past_blocks(const ColumnReadings& series, const ColumnReadings& targets, Eigen::Index blocks,
                   int ahead = 0) {
  std::vector<double> sums{0};
  for (const RowValue& reading : series) sums.push_back(sums.back() + reading.value);
  Matrix past(targets.size(), blocks);
  std::ptrdiff_t first = 0, end = 0;
  for (Eigen::Index t = 0; t < past.rows(); ++t) {
    for (; end < std::ssize(series) && series[end].row < targets[t].row + ahead; ++end) {
      if (!series[end].follows) first = end;
    }
    for (int block = 0, near = 0; block < blocks; near = kPastBlocks.at(block++)) {
      const int far = kPastBlocks.at(block);
      past(t, block) =
          (sums[std::max(first, end - near)] - sums[std::max(first, end - far)]) / (far - near);
    }
  }
  return past;
}

/// The part of the targets that the regressors do not explain.
Matrix unexplained_by(const Matrix& regressors, const Matrix& targets) {
  Matrix gram = regressors.transpose() * regressors;
  // Blocks of a smooth or periodic series are nearly dependent.
  gram.diagonal().array() += 1e-11 * static_cast<double>(regressors.rows());
  const Matrix moments = regressors.transpose() * targets;
  const Matrix weights = gram.llt().solve(moments);
  return targets - regressors * weights;
}

/// The F statistic of `added` further regressors as a standard normal one, by Paulson's formula.
double normal_score_of_gain(double before, double after, double added, double left) {
  const double root = std::cbrt((before - after) / added / (after / left));
  const double a = 2 / (9 * added), b = 2 / (9 * left);
  return ((1 - b) * root - (1 - a)) / std::sqrt(a + b * root * root);
}

/// The mean of the products in its standard errors.
double batch_score(const Vector& products) {
  Vector sums = Vector::Zero(kProductBatches);
  for (Eigen::Index t = 0; t < products.size(); ++t) {
    sums[t * kProductBatches / products.size()] += products[t];
  }
  const double squares = (sums.array() - sums.mean()).square().sum();
  return std::abs(sums.mean()) / std::sqrt(squares / (kProductBatches * (kProductBatches - 1)));
}

/// One column's errors, and the past errors that they may depend on without fault.
class ErrorHistory {
 public:
  ErrorHistory(const std::vector<ColumnReadings>& columns, std::size_t column) {
    const ColumnReadings& own = columns[column];
    for (std::size_t k = 1; k < own.size(); ++k) {
      if (own[k].follows && own[k - 1].follows) targets_.push_back(own[k]);
    }
    const int others = std::min(kOtherResiduals, static_cast<int>(columns.size()) - 1);
    errors_.resize(std::ssize(targets_), 1);
    for (Eigen::Index t = 0; t < errors_.rows(); ++t) errors_(t, 0) = targets_[t].value;
    past_.setOnes(errors_.rows(), 1 + kPastSize + others * kOtherBlocks);
    past_.middleCols(1, kPastSize) = past_blocks(own, targets_, kPastSize);
    for (int i = 0; i < others; ++i) {
      past_.middleCols(1 + kPastSize + i * kOtherBlocks, kOtherBlocks) =
          past_blocks(columns[(column + 1 + i) % columns.size()], targets_, kOtherBlocks);
    }
  }

  [[nodiscard]] bool is_long_enough() const { return freedom() >= kSpareResiduals; }

  /// Whether the input answers an error in the same row, as a controller's does.
  [[nodiscard]] bool feeds(const ColumnReadings& input) const {
    Matrix known(past_.rows(), past_.cols() + kPastSize), both(past_.rows(), 2);
    known << past_, past_blocks(input, targets_, kPastSize);
    both << errors_, past_blocks(input, targets_, 1, 1);
    const Matrix news = unexplained_by(known, both);
    const Vector products = news.col(0).cwiseProduct(news.col(1));
    return std::abs(products.sum()) > kFeedbackErrors * products.norm();
  }

  /// The share of the errors' variance that the series explains, or 0 if that may be chance or is
  /// below `least`. The direct test leaves out the first `skipped` lags.
  [[nodiscard]] double share_following(const ColumnReadings& series, int skipped,
                                       double least) const {
    Matrix blocks = past_blocks(series, targets_, kPastSize);
    blocks.rowwise() -= blocks.colwise().mean().eval();
    const Matrix direct = blocks.rightCols(kPastSize - skipped);
    const auto count = static_cast<double>(errors_.rows());
    const double left = unexplained_by(direct, errors_).squaredNorm() / errors_.squaredNorm();
    const double share = 1 - left * count / (count - kPastSize);
    if (!(share > least)) return 0;

    bool correlates = false;
    for (const auto block : direct.colwise()) {
      correlates = correlates || batch_score(block.cwiseProduct(errors_.col(0))) > kDirectErrors;
    }
    if (!correlates) return 0;

    Matrix both(past_.rows(), 1 + kPastSize);
    both << errors_, blocks;
    const Matrix news = unexplained_by(past_, both);
    const double after = unexplained_by(news.rightCols(kPastSize), news.col(0)).squaredNorm();
    const double score = normal_score_of_gain(news.col(0).squaredNorm(), after, kPastSize,
                                              static_cast<double>(freedom()));
    return score > kGrangerErrors ? share : 0;
  }

 private:
  [[nodiscard]] Eigen::Index freedom() const { return past_.rows() - past_.cols() - kPastSize; }

  ColumnReadings targets_;
  Matrix errors_, past_;
};

struct FollowedInput {
  std::string name;
  std::vector<ColumnReadings> powers;
  bool fed_back = false;  ///< it comes from a controller
};

/// The input and its powers, each without what the lower ones hold. Empty for a constant input.
std::vector<ColumnReadings> powers_of_input(ColumnReadings input) {
  std::vector<ColumnReadings> powers;
  while (std::ssize(powers) < kInputPowers && standardise_readings(input, powers)) {
    powers.push_back(input);
    for (std::size_t k = 0; k < input.size(); ++k) input[k].value *= powers[0][k].value;
  }
  return powers;
}

}  // namespace

std::vector<std::string> residual_symptoms(const Log& residuals,
                                           const std::vector<double>& signal_sizes,
                                           TriedRemedies tried) {
  const LogColumns& names = residuals.columns;
  const auto states = static_cast<int>(names.states.size());
  const RowSpans spans = sample_spans(unbroken_spans(residuals), kResidualRows);
  std::vector<ColumnReadings> columns;
  for (int i = 0; i < states; ++i) {
    columns.push_back(readings_of(residuals, i, spans));
    if (!standardise_readings(columns.back())) columns.back().clear();
  }
  std::vector<FollowedInput> inputs;
  for (int j = 0; j < std::ssize(names.inputs); ++j) {
    FollowedInput input{names.inputs[j],
                        powers_of_input(readings_of(residuals, states + j, spans))};
    if (!input.powers.empty()) inputs.push_back(std::move(input));
  }
  for (int i = 0; i < states && !inputs.empty(); ++i) {
    const ErrorHistory history(columns, i);
    if (!history.is_long_enough()) continue;
    for (FollowedInput& input : inputs) {
      input.fed_back = input.fed_back || history.feeds(input.powers[0]);
    }
  }

  std::vector<std::string> warnings;
  for (int i = 0; i < states; ++i) {
    const double size = spread_of(residuals, i, spans).deviation / signal_sizes.at(i);
    if (!(size > kLeastFollowedSize) || !std::isfinite(size)) continue;
    const double least = std::max(kLeastFollowedShare, std::pow(kLeastFollowedSize / size, 2));
    const ErrorHistory history(columns, i);
    if (!history.is_long_enough()) continue;
    double largest = 0;
    std::string followed;
    for (const auto& [name, powers, fed_back] : inputs) {
      if (fed_back && size > kLostTrack) continue;
      for (std::size_t power = 0; power < powers.size(); ++power) {
        // A one-step error holds the noise of the reading before it, as a controller's input does.
        const double share = history.share_following(powers[power], fed_back ? 1 : 0, least);
        if (share <= largest) continue;
        largest = share;
        followed = name + (power == 0 ? "" : ", nonlinearly");
      }
    }
    if (followed.empty()) continue;
    warnings.push_back(fmt::format(
        "the residuals of {} still follow the input {}: it explains {:.0f}% of their variance, so "
        "the model misses part of its effect and the parameters may be biased. Try {}{}adding what "
        "the model lacks, such as friction, a saturation or a further state",
        names.states[i], followed, 100 * largest,
        tried.estimated_delay ? "" : option("delay", "auto") + ", or ",
        tried.linear_hold ? "" : option("input_hold", "linear") + ", or "));
  }
  return warnings;
}

}  // namespace flexplore::detail
