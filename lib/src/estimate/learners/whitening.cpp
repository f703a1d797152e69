#include "estimate/learners/whitening.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>

#include "model/roles.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

constexpr int kAddedInStep = 4;
constexpr int kMeasured = 16;  ///< transitions that show the size of the features
/// M starts with this share of a transition. It damps the steps along what the data say little
/// about, and along what M is wrong about because the weights have moved.
constexpr double kDamping = 0.25;
/// The precision of the prior around the origin, in spreads, with the error taken as noise. Without
/// it, a network's errors on the proving ground are 19% larger. Physical constants alone have none,
/// since under heavy noise it would hold them back.
constexpr double kDecay = 2;
/// M starts again if a unit has changed by this factor, or the weights by this RMS in spreads.
/// Without the second, the error on the paper's arm is 37% larger.
constexpr double kUnitsChanged = 2, kWeightsMoved = 0.6;
// A spread is at least this share of the change by which a parameter alone would explain the rates.
// A physical constant's start shows its unit, unless it is only a placeholder.
constexpr double kLeastShareOfWeight = 0.1, kLeastShareOfConstant = 0.003;

bool differ(VectorIn a, VectorIn b) {
  return (a.array() > kUnitsChanged * b.array() || b.array() > kUnitsChanged * a.array()).any();
}

}  // namespace

Whitening::Whitening(Dynamics& dynamics, GramInverse& information, const Options& options)
    : dynamics_(dynamics),
      information_(information),
      forgetting_(options.forgetting),
      decay_(has_weights(dynamics.model()) ? kDecay : 0),
      scaling_(dynamics),
      least_size_(least_sizes(dynamics.model())),
      spreads_(Vector::Ones(least_size_.size())),
      sizes_(spreads_),
      anchor_(dynamics.model().parameters()),
      weights_(Vector::Zero(information.weights().size())),
      sensitivity_(Vector::Zero(spreads_.size())),
      wanted_(spreads_),
      scratch_(spreads_),
      points_(kAddedInStep, dynamics.columns()),
      features_(spreads_.size(), points_.rows() * dynamics.feature_width()) {
  information.prepare(scaling_.units().centring);
}

template <class Take>
void Whitening::visit(const Transitions& memory, int size, int first, int count, const Take& take) {
  constexpr double kGoldenSection = 0.382;
  auto stride = static_cast<Index>(kGoldenSection * size) + 1;
  while (std::gcd(stride, size) > 1) ++stride;
  for (const int end = first + count; first < end; first += kAddedInStep) {
    const int rows = std::min(kAddedInStep, end - first);
    for (int i = 0; i < rows; ++i) {
      points_.row(i) = memory.points().row(size - 1 - (first + i) * stride % size);
    }
    const auto features = features_.leftCols(rows * dynamics_.feature_width());
    dynamics_.features(points_.topRows(rows), features);
    if (GramInverse::can_take(features)) take(features);
  }
}

void Whitening::measure_weights() {
  // An output without parameters keeps the weight 0: its error says nothing of theirs.
  for (const GramInverse::Block& block : information_.blocks()) {
    for (const int k : block.outputs) weights_[k] = 1 / scaling_.sizes()[k];
  }
  // Blocks that share a factor must share their weights. They are separate problems anyway.
  const auto& blocks = information_.blocks();
  for (const GramInverse::Block& block : blocks) {
    if (block.copies > 0) continue;
    const auto& first = *std::ranges::find(blocks, block.factor, &GramInverse::Block::factor);
    for (std::size_t c = 0; c < block.outputs.size(); ++c) {
      weights_[block.outputs[c]] = weights_[first.outputs[c]];
    }
  }
}

void Whitening::measure_spreads(const Transitions& memory) {
  wanted_ = scaling_.units().scales;
  if (scaling_.members().all()) return;
  const int count = std::min(kMeasured, memory.size()), width = dynamics_.feature_width();
  scratch_.setZero();
  visit(memory, memory.size(), 0, count, [&](MatrixIn features) {
    for (const GramInverse::Block& block : information_.blocks()) {
      for (Index j = 0; j < features.cols(); ++j) {
        if (j % width >= std::ssize(block.outputs)) continue;
        const double weight = weights_[block.outputs[j % width]];
        for (const int i : block.parameters) scratch_[i] += std::pow(weight * features(i, j), 2);
      }
    }
  });
  for (Index i = 0; i < wanted_.size(); ++i) {
    if (scaling_.members()[i] != 0) continue;
    // The peak counts, lest a parameter that has lost its effect take ever longer steps.
    sensitivity_[i] = std::max(sensitivity_[i], scratch_[i] / count);
    const double own = own_size(i);
    wanted_[i] = own > 0 ? std::max(own, kLeastShareOfConstant * alone(i))
                         : std::max(1.0, kLeastShareOfWeight * alone(i));
  }
}

double Whitening::own_size(Index i) const {
  const double size = std::abs(scaling_.origin()[i]);
  return size > 1e-30 && size >= least_size_[i] ? size : 0;
}

double Whitening::alone(Index i) const {
  return sensitivity_[i] > 1e-60 ? 1 / std::sqrt(sensitivity_[i]) : 0;
}

bool Whitening::is_out_of_date(const Transitions& memory) {
  const bool replaced = scaling_.update(memory);
  const bool first = weights_.isZero(0);
  measure_weights();
  const bool reweighted = first || differ(weights_, information_.weights());
  measure_spreads(memory);
  scratch_ = dynamics_.model().parameters() - anchor_;
  information_.centring().to_centred(scratch_);
  const double moved = std::sqrt(scratch_.cwiseQuotient(spreads_).cwiseAbs2().mean());
  return replaced || reweighted || differ(wanted_, spreads_) || moved > kWeightsMoved;
}

bool Whitening::follow(VectorIn z, VectorIn rate, const Transitions& memory) {
  count_ = forgetting_ * count_ + 1;
  scaling_.see(z, rate);
  const bool again = scaling_.is_due() && is_out_of_date(memory);
  if (again) {
    spreads_ = wanted_;
    anchor_ = dynamics_.model().parameters();
    for (Index i = 0; i < spreads_.size(); ++i) {
      sizes_[i] = scaling_.members()[i] != 0 ? spreads_[i] : own_size(i) > 0 ? own_size(i) : 1;
      scratch_[i] = kDamping / std::pow(std::max(spreads_[i], alone(i)), 2);
    }
    information_.restart(scratch_, weights_, scaling_.units().centring);
    count_ = added_ = 0;
    to_add_ = memory.size();
  }
  add_remembered(memory, kAddedInStep);
  return again;
}

void Whitening::follow_learned(VectorIn z, VectorIn rate, const Transitions& memory) {
  scaling_.trust();
  follow(z, rate, memory);
  add_remembered(memory, to_add_);
}

void Whitening::add_remembered(const Transitions& memory, int most) {
  const int count = std::min(most, std::min(to_add_, memory.size()) - added_);
  if (count <= 0) return;
  visit(memory, std::min(to_add_, memory.size()), added_, count,
        [&](MatrixIn features) { information_.add(features); });
  added_ += count;
  count_ += count;
}

double Whitening::whiten(double loss, VectorOut gradient) {
  const double residuals = count_ * static_cast<double>(weights_.size());
  const Centring& centring = information_.centring();
  // The error stands for the noise, so the prior lets go of a model that fits.
  const double decay = decay_ * loss;
  scratch_ = dynamics_.model().parameters() - scaling_.origin();
  centring.to_centred(scratch_);
  centring.pull_back(gradient);
  scratch_ =
      (residuals / 2) * gradient.array() + decay * scratch_.array() / spreads_.array().square();
  information_.to_white(scratch_, gradient);
  // No step can remove more than the whole error. One that promises to has met a part of M that is
  // out of date.
  const double error = residuals * loss, promised = gradient.squaredNorm();
  if (promised > error) gradient *= error / promised;
  return error / static_cast<double>(gradient.size());
}

void Whitening::colour(VectorOut step, double longest) {
  information_.from_white(step, scratch_);
  // Outside a network, a parameter grows by a share of its size, however little effect it has yet.
  const auto theta = dynamics_.model().parameters().array().abs();
  const double length =
      (scratch_.array().abs() / sizes_.array().max(theta * (1 - scaling_.members().array())))
          .maxCoeff();
  step = (length > longest ? longest / length : 1) * scratch_;
  information_.centring().to_raw(step);
}

void Whitening::serialize(Archive& archive) {
  scaling_.serialize(archive);
  // A run goes on under the prior that it began with, and in version 2 every model had one.
  archive.version() >= 3 ? archive.number(decay_) : void(decay_ = kDecay);
  require_between("the checkpoint's decay", decay_, 0, kDecay);
  archive.number(count_);
  archive.integer(to_add_, 0, std::numeric_limits<int>::max());
  archive.integer(added_, 0, to_add_);
  for (Vector* values : {&spreads_, &sizes_, &anchor_, &weights_, &sensitivity_})
    archive.numbers(*values);
  require(spreads_.minCoeff() > 0 && sizes_.minCoeff() > 0, "a spread is not positive");
}

}  // namespace flexplore::detail
