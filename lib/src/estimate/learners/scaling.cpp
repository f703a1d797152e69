#include "estimate/learners/scaling.hpp"

#include <algorithm>
#include <cmath>

#include "model/state.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

constexpr int kSampled = 64;
/// The units are measured again whenever the run has grown by this factor, and early in the run
/// when a transition lies this many half ranges from the middle of all before it. Without the
/// second, look-ahead on Van der Pol's oscillator can end worse than random inputs.
constexpr double kUpdateSpacing = 1.5, kFarBeyond = 2;
/// Weights are drawn again if a feature's spread has grown by this factor. Without that, errors on
/// the proving ground are 15% larger.
constexpr double kOutgrown = 2;

/// The square error, with each state's rate as its unit.
double misfit(Trial& trial, VectorIn theta) {
  Model model = trial.dynamics.model();
  if (!try_parameters(model, theta)) return HUGE_VAL;
  trial.dynamics.predict(trial.rows, trial.predicted);
  double sum = 0;
  for (const Sparsity::Block& block : trial.dynamics.sparsity().blocks) {
    for (const int k : block.outputs) {
      const double size = trial.rates.col(k).squaredNorm();
      if (size > 0) sum += (trial.predicted.col(k) - trial.rates.col(k)).squaredNorm() / size;
    }
  }
  return sum;
}

}  // namespace

double share_left(Trial trial, VectorIn given, VectorIn silent) {
  const double left = misfit(trial, given);
  return left / misfit(trial, silent);
}

double early_doubt(int parameters, double transitions) {
  constexpr int kMostDoubted = 150, kFadingPower = 8;
  const double doubted = std::min(parameters, kMostDoubted);
  return transitions > doubted ? std::pow(doubted / transitions, kFadingPower) : 1;
}

Scaling::Scaling(Dynamics& dynamics)
    : dynamics_(dynamics),
      standardiser_(dynamics.model(), kSampled),
      given_(dynamics.model().parameters()),
      origin_(given_),
      drawn_scales_(Vector::Ones(given_.size())),
      middle_(Vector::Zero(Eigen::Index{2} * dynamics.model().states())),
      reach_(middle_),
      sizes_(Vector::Ones(dynamics.model().states())),
      scratch_(given_),
      current_(given_),
      rows_(kSampled, dynamics.columns()),
      points_(kSampled, sizes_.size() + dynamics.model().inputs()),
      rates_(kSampled, sizes_.size()),
      predicted_(rates_) {}

void Scaling::see(VectorIn z, VectorIn rate) {
  ++seen_;
  const Eigen::Index d = rate.size();
  const auto beyond = [&](const auto& values, Eigen::Index first) {
    const auto distance = (values - middle_.segment(first, d)).array().abs();
    return (distance > kFarBeyond * reach_.segment(first, d).array()).any();
  };
  if (seen_ < kLastVerdict && (beyond(z.head(d), 0) || beyond(rate, d))) due_ = seen_;
}

void Scaling::trust() {
  if (standing_ != kTrained) given_ = origin_ = dynamics_.model().parameters();
  standing_ = kTrained;
}

void Scaling::sample(const Transitions& memory) {
  const int d = dynamics_.model().states(), m = dynamics_.model().inputs();
  for (int i = 0; i < kSampled; ++i) {
    const auto row = static_cast<int>((i + 1.0) * memory.size() / kSampled - 1e-9);
    rows_.row(i) = memory.points().row(row);
    points_.row(i) << rows_.row(i).head(d), dynamics_.delay_line().mean_input(rows_.row(i), d, m);
    rates_.row(i) = memory.rates().row(row);
  }
  for (int k = 0; k < 2 * d; ++k) {
    const auto values = k < d ? memory.points().col(k) : memory.rates().col(k - d);
    const double low = values.minCoeff(), high = values.maxCoeff();
    middle_[k] = (low + high) / 2;
    reach_[k] = (high - low) / 2;
  }
}

bool Scaling::fits_as_given() {
  if (given_.cwiseProduct(standardiser_.members()).cwiseAbs().maxCoeff() > kLargestDrawnWeight) {
    return true;
  }
  scratch_ = given_;
  standardiser_.silence(scratch_);
  return share_left({dynamics_, rows_, rates_, predicted_}, given_, scratch_) < kFittingShare;
}

bool Scaling::choose_weights() {
  if (standing_ == kTrained || seen_ < kFirstVerdict) return false;
  if (standing_ == kUntrained && seen_ >= kLastVerdict) return false;
  const int before = standing_;
  if (fits_as_given()) {
    standing_ = kTrained;
    return before == kUntrained;
  }
  standing_ = kUntrained;
  return before == kUndecided || (drawn_scales_.array() > kOutgrown * units().scales.array()).any();
}

bool Scaling::update(const Transitions& memory) {
  Model model = dynamics_.model();
  // What the user writes into the module before the first transition counts as given.
  if (due_ == 1 && standing_ == kUndecided) given_ = origin_ = model.parameters();
  due_ = kUpdateSpacing * seen_ + 1;
  sample(memory);
  bool replaced = false;
  if (has_network()) {
    standardiser_.measure(points_, rates_, given_);
    current_ = model.parameters();
    replaced = choose_weights();
    origin_ = given_;
    if (standing_ == kUntrained) units().to_raw(origin_);
    if (replaced) drawn_scales_ = units().scales;
    scratch_ = (standardiser_.members().array() != 0).select(origin_, current_);
    replaced = replaced && try_parameters(model, scratch_);
    if (!replaced) model.set_parameters(current_);
  }
  dynamics_.predict(rows_, predicted_);
  for (Eigen::Index k = 0; k < sizes_.size(); ++k) {
    const double size = std::fmax(rates_.col(k).norm(), (predicted_.col(k) - rates_.col(k)).norm());
    if (size > 1e-30 && size < 1e30) sizes_[k] = size / std::sqrt(kSampled);
  }
  return replaced;
}

void Scaling::serialize(Archive& archive) {
  archive.integer(standing_, kUndecided, kTrained);
  archive.number(seen_);
  archive.number(due_);
  Units& units = standardiser_.units();
  for (Vector* values :
       {&given_, &origin_, &drawn_scales_, &middle_, &reach_, &sizes_, &units.scales}) {
    archive.numbers(*values);
  }
  for (Centring::Shift& shift : units.centring.shifts) archive.number(shift.mean);
  require(sizes_.minCoeff() > 0 && units.scales.minCoeff() > 0, "a scale is not positive");
}

}  // namespace flexplore::detail
