#include "explorer/progress.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "support/angles.hpp"

namespace flexplore::detail {
namespace {

constexpr int kWatchedSamples = 256, kStepsBetweenTests = 128, kFewestTested = 64;
constexpr int kMostWasted = 100;
/// In a checkpoint and in the ring, as those hold only finite numbers.
constexpr double kNoReading = 1e300;

// The regression: a constant, the reading's own past, the input's past, and the reading's change.
constexpr int kOwnLags = 4, kInputLags = 4, kTerms = 2 + kOwnLags + kInputLags;
using Terms = Eigen::Matrix<double, kTerms, 1, Eigen::DontAlign>;
using Products = Eigen::Matrix<double, kTerms, kTerms, Eigen::DontAlign>;
using InputLags = Eigen::Array<double, kInputLags, 1, Eigen::DontAlign>;

/// Chi-square with four degrees of freedom is above this once in a thousand times.
constexpr double kSignificant = 18.5;
/// Below this share of a sum of squares, what a regression leaves of it is rounding.
constexpr double kRoundingShare = 1e-12;
/// A reading whose variance is at most so many times that of its innovations is only noise.
constexpr double kMotionOverNoise = 3;
/// Of the changes of a reading that only drifts, its past foresees at most about half.
constexpr double kUnforeseenShare = 0.45;
/// A plant in motion may hide what fewer crossings of the input's range do to it.
constexpr double kFewestCrossings = 4;

/// Regresses the later terms on these, and returns what is left of the last one's squares.
double eliminate(Products& products, const Terms& sizes, int first, int count) {
  for (int i = first; i < first + count; ++i) {
    const Terms column = products.col(i);
    if (column[i] > kRoundingShare * sizes[i])
      products -= column.lazyProduct(column.transpose()) / column[i];
  }
  return std::max(products(kTerms - 1, kTerms - 1), 0.0);
}

}  // namespace

Progress::Progress(int readings, int inputs, std::vector<int> angles)
    : readings_(readings),
      inputs_(inputs),
      angles_(std::move(angles)),
      rows_(Matrix::Zero(readings + inputs + 1, kWatchedSamples)) {}

void Progress::note(const Sample& sample) {
  auto newest = rows_.col(next_);
  newest << (sample.reading.array().abs() < (sample.is_wild ? 0 : 1e15))
                .select(sample.reading, kNoReading),
      sample.input, sample.follows && !sample.is_wild ? 1 : 0;
  next_ = (next_ + 1) % kWatchedSamples;
  size_ = std::min(size_ + 1, kWatchedSamples);
  wasted_ = sample.wasted ? std::min(wasted_ + 1, kMostWasted) : 0;

  if (untested_ == 0 && next_ % kStepsBetweenTests == 0) untested_ = pairs();
  if (untested_ == 0) return;
  const Response response = test(pair_);
  if (response == Response::seen) has_responded_ = 1;
  if (response != Response::none) {
    responds_ = 1;
    untested_ = 0;
    if (response == Response::unknown) pair_ = (pair_ + 1) % pairs();
  } else {
    pair_ = (pair_ + 1) % pairs();
    if (--untested_ == 0) responds_ = 0;
  }
}

// Granger's test: whether the input's past predicts the reading any better than the reading's own
// past does. The input is smoothed over 1 to 64 steps, which also covers a delay that is unknown.
Progress::Response Progress::test(int pair) const {
  const int sensor = pair / inputs_, input = readings_ + pair % inputs_;
  const bool wraps = std::ranges::count(angles_, sensor) > 0;
  const InputLags shares{1, 1.0 / 4, 1.0 / 16, 1.0 / 64};
  const double first_input = row(size_ - 1)[input];
  InputLags smoothed = InputLags::Zero();
  Products products = Products::Zero();
  Terms terms = Terms::Unit(0);
  double last = kNoReading, travel = 0, leap = 0, lowest = 0, highest = 0;
  for (int age = size_ - 1, run = 0; age >= 0; --age) {
    const auto sample = row(age);
    const double u = sample[input] - first_input;
    travel += std::abs(u - smoothed[0]);
    leap = std::max(leap, std::abs(u - smoothed[0]));
    lowest = std::min(lowest, u);
    highest = std::max(highest, u);
    smoothed += shares * (u - smoothed);
    if (sample[readings_ + inputs_] == 0) run = 0;
    if (sample[sensor] == kNoReading) continue;
    const double step = last == kNoReading ? 0 : sample[sensor] - last;
    const double change = wraps ? wrapped(step) : step;
    terms.segment<kInputLags>(1 + kOwnLags) = smoothed;
    terms[kTerms - 1] = change;
    if (run++ >= kOwnLags) products += terms.lazyProduct(terms.transpose());
    // The own past is the last level and the changes before it, which keeps their digits.
    for (int lag = kOwnLags; lag > 2; --lag) terms[lag] = terms[lag - 1];
    terms[2] = change;
    terms[1] += change;
    last = sample[sensor];
  }
  const double count = products(0, 0);
  if (count < kFewestTested) return Response::unknown;

  const Terms sizes = products.diagonal();
  if (sizes[kTerms - 1] == 0) return Response::none;
  const double changes = eliminate(products, sizes, 0, 1);
  const double levels = products(1, 1) + 2 * products(1, kTerms - 1) + changes;
  const double alone = eliminate(products, sizes, 1, kOwnLags);
  const double with_input = eliminate(products, sizes, 1 + kOwnLags, kInputLags);
  const double ratio = std::exp((kSignificant + 2 * std::log(pairs())) / (count - kTerms));
  const bool is_exact = alone <= kRoundingShare * sizes[kTerms - 1];
  if (!is_exact && alone > ratio * with_input) return Response::seen;
  if (levels <= kMotionOverNoise * alone) return Response::none;
  // An oscillation of its own can hide a response, and an exact past predicts what a sine does.
  const double range = highest - lowest;
  const bool is_clear = is_exact ? 2 * leap > range : alone > kUnforeseenShare * changes;
  const bool is_telling = has_responded_ == 0 && size_ == kWatchedSamples && is_clear &&
                          travel > kFewestCrossings * range;
  return is_telling ? Response::none : Response::unknown;
}

std::string_view Progress::warning(bool responds) const {
  if (wasted_ == kMostWasted) {
    return "the last 100 steps have taught nothing. Check that readings come without resets or "
           "spikes, that the rig is not held at an end stop, and that the parameters act on what "
           "is measured";
  }
  if (responds) return {};
  for (int age = 1; age < size_; ++age) {
    if (row(age).segment(readings_, inputs_) != row(0).segment(readings_, inputs_)) {
      return "the rig does not respond: its latest readings do not follow the inputs. Check that "
             "the drive is on, that the sensors are live, and that the input's limits let it move "
             "the rig by more than the noise";
    }
  }
  return "the input has stood still and the rig is at rest, so these steps bring nothing. Check "
         "that the limits on the input and the state leave room to move";
}

std::string_view Progress::warning() const { return warning(responds_ != 0); }

std::string_view Progress::assess() const {
  bool responds = size_ == 0;
  for (int pair = 0; pair < pairs() && !responds; ++pair) responds = test(pair) != Response::none;
  return warning(responds);
}

void Progress::serialize(Archive& archive) {
  archive.integer(size_, 0, kWatchedSamples);
  archive.integer(next_, size_ % kWatchedSamples, std::min(size_, kWatchedSamples - 1));
  archive.numbers(rows_.leftCols(size_));
  archive.integer(wasted_, 0, kMostWasted);
  archive.integer(pair_, 0, pairs() - 1);
  archive.integer(untested_, 0, pairs());
  for (int* flag : {&responds_, &has_responded_}) archive.integer(*flag, 0, 1);
}

}  // namespace flexplore::detail
