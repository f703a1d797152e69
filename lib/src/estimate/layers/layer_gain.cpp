#include "estimate/layers/layer_gain.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "estimate/information/purpose.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

constexpr int kOrdinaryKept = 1024;
/// The wanted points' moments are a mean over this many calls of aim.
constexpr double kAimsRemembered = 32;
/// Relevance counts by these powers. Ordinary inputs only hint at where predictions are wanted. Far
/// from a target a network has most to learn, but spends its weights on it, so there it is squared.
constexpr double kPowerOfHint = 0.3, kPowerOfTarget = 2;

using Row = Eigen::Array<float, 1, Eigen::Dynamic, Eigen::RowMajor, 1, LayerGain::kPoints>;

Row column_products(const Floats& a, const Floats& b) {
  Eigen::Array<float, 1, 8> low = Eigen::Array<float, 1, 8>::Zero(), high = low;
  using Lanes8 = Eigen::Map<const Eigen::Array<float, 1, 8>>;
  for (int i = 0; i < a.rows(); ++i) {
    low += Lanes8(a.row(i)) * Lanes8(b.row(i));
    if (a.columns() > 8) high += Lanes8(a.row(i) + 8) * Lanes8(b.row(i) + 8);
  }
  Row sums(LayerGain::kPoints);
  sums << low, high;
  return sums;
}

}  // namespace

LayerGain::LayerGain(LayerSurvey& survey, Dynamics& dynamics, GramInverse& information,
                     Matrix target)
    : survey_(survey),
      information_(information),
      target_(std::move(target)),
      ordinary_(kOrdinaryKept, 0, dynamics.columns()),
      points_(kLaneBlock, dynamics.columns()),
      whitened_(survey.layering().widest(), kPoints),
      solved_(whitened_),
      work_(std::max(whitened_.rows(), kPoints), std::max(whitened_.rows(), kPoints)) {
  for (const DenseLayer& dense : survey.layering().layers)
    wanted_.emplace_back(dense.inputs() + 1, dense.inputs() + 1);
  require_usable_target(dynamics, target_);
}

void LayerGain::want(VectorIn z, Generator& generator) {
  ++offered_;
  if (!ordinary_.full()) {
    ordinary_.push(z, z.head(0));
  } else if (generator.uniform(0, offered_) < kOrdinaryKept) {
    ordinary_.set(generator.below(kOrdinaryKept), z, z.head(0));
  }
}

void LayerGain::aim(Generator& generator) {
  const MatrixIn wanted = has_target() ? MatrixIn(target_) : MatrixIn(ordinary_.points());
  if (wanted.rows() == 0) return;
  for (auto point : points_.rowwise())
    point = wanted.row(generator.below(static_cast<int>(wanted.rows())));
  LayerSweep& network = survey_.network();
  network.forward(points_);
  const double share = 1 / std::min(++aimed_, kAimsRemembered);
  for (int l = 0; l < std::ssize(wanted_); ++l) {
    const Floats& inputs = network.inputs(l);
    work_.assign(inputs.transposed()).map() *= static_cast<float>(share / kLaneBlock);
    accumulate(inputs.view(), work_, static_cast<float>(1 - share), wanted_[l]);
  }
}

void LayerGain::add_gains(MatrixIn points, VectorOut gains) {
  LayerSweep& network = survey_.network();
  network.forward(points);
  const double power = has_target() ? kPowerOfTarget : kPowerOfHint;
  for (int l = 0; l < std::ssize(wanted_); ++l) {
    const Floats& root = information_.layer(l).inputs.root();
    multiply(root.view(), network.inputs(l), whitened_);
    const Row leverages = column_products(whitened_, whitened_);
    Row wanted = leverages / static_cast<float>(std::max(survey_.count(), 1.0));
    if (aimed_ > 0) {
      multiply(root.transposed(), whitened_, solved_);
      wanted = column_products(solved_, multiply(wanted_[l].view(), solved_, whitened_));
    }
    for (Eigen::Index i = 0; i < points.rows(); ++i) {
      const double relevance = survey_.count() * wanted[i] / leverages[i];
      const double gain = std::log1p(leverages[i]) * std::pow(relevance, power);
      if (std::isfinite(gain)) gains[i] += gain;
    }
  }
}

void LayerGain::serialize(Archive& archive) {
  ordinary_.serialize(archive);
  archive.number(offered_);
  archive.number(aimed_);
  require(aimed_ >= 0, "the checkpoint has a negative count");
  for (Floats& moments : wanted_) moments.serialize(archive);
}

}  // namespace flexplore::detail
