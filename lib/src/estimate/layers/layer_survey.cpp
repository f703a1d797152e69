#include "estimate/layers/layer_survey.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>

#include "model/state.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

/// A factor is built from this many rows for each of its own, and from so many at least.
constexpr int kRowsForWidth = 3, kFewestRows = 256;
/// Early in a run the weights move fast, so a round takes at most this share of the run so far.
constexpr double kRoundOfRun = 0.2;
/// The memory holds two transitions for each weight, up to this many.
constexpr int kMostRemembered = 32'768;

int batch_in(const Options& options) {
  const auto* adam = std::get_if<learner::Adam>(&options.learner);
  return adam != nullptr ? adam->batch : 1;
}

}  // namespace

LayerSurvey::LayerSurvey(Layering& layering, Dynamics& dynamics, GramInverse& information,
                         const Options& options)
    : layering_(layering),
      dynamics_(dynamics),
      information_(information),
      forgetting_(options.forgetting),
      units_(layering, dynamics.model().states(), options.dt),
      replay_(dynamics, batch_in(options), options.forgetting,
              std::min(2 * dynamics.model().parameter_count(), kMostRemembered)),
      sweep_(layering, kMostPoints),
      rows_in_(Vector::Zero(2 * std::ssize(layering.layers))),
      longest_wait_(static_cast<int>(std::max<int>(kRowsForWidth * layering.widest(), kFewestRows) /
                                     (kLaneBlock * rows_in_.size()))),
      points_(kLaneBlock, dynamics.columns()),
      seeds_(kLaneBlock, dynamics.model().states()),
      error_(1, seeds_.cols()),
      work_(layering.widest(), layering.widest()) {
  for (const DenseLayer& dense : layering.layers) {
    for (const int size : {dense.inputs() + 1, dense.outputs()}) squares_.emplace_back(size, size);
  }
}

LayerSweep& LayerSurvey::network() {
  const std::uint64_t revision = revision_of(dynamics_.model());
  if (std::exchange(loaded_, revision) != revision) sweep_.load(dynamics_.model().parameters());
  return sweep_;
}

bool LayerSurvey::predicts(VectorIn z, VectorIn rate) {
  dynamics_.predict(as_row(z), error_);
  error_ -= rate.transpose();
  return error_.squaredNorm() < 1e100;
}

void LayerSurvey::try_out(VectorIn z, VectorIn rate) {
  if (predicts(z, rate)) units_.see_error(error_.transpose());
}

/// Steps of the golden ratio cover the memory evenly, in any stretch of them. With random signs in
/// the seeds, one sweep stands for all outputs.
void LayerSurvey::sweep_sample(VectorIn z, VectorIn rate, Generator& generator) {
  const Transitions& memory = replay_.memory();
  points_.row(0) = z.transpose();
  for (Eigen::Index i = 1; i < points_.rows(); ++i) {
    place_ += std::numbers::phi - 1;
    place_ -= std::floor(place_);
    points_.row(i) = memory.points().row(static_cast<Eigen::Index>(place_ * memory.size()));
  }
  network().forward(points_, dynamics_.delay_line());
  if (units_.see(z.head(rate.size()), rate, sweep_)) {
    loaded_ = 0;
    network().forward(points_, dynamics_.delay_line());
  }
  for (Eigen::Index k = 0; k < seeds_.cols(); ++k) {
    const std::uint64_t signs = generator.bits();
    for (Eigen::Index i = 0; i < seeds_.rows(); ++i)
      seeds_(i, k) = ((signs >> i & 1U) != 0 ? 1 : -1) * units_.weights()[k];
  }
  sweep_.backward(seeds_);
  loaded_ = 0;
}

double LayerSurvey::add(VectorIn z, VectorIn rate, Generator& generator) {
  replay_.keep(z, rate, generator);
  count_ = forgetting_ * count_ + 1;
  sweep_sample(z, rate, generator);
  information_.set_weights(units_.weights());

  const auto factors = static_cast<int>(squares_.size());
  const bool is_due =
      ++waited_ >= std::min<double>(longest_wait_, kRoundOfRun * count_ / factors) && is_even();
  rebuilt_ = is_due ? std::optional(next_) : std::nullopt;
  double gain = 0;
  for (int f = 0; f < factors; ++f) {
    KroneckerBlock& block = information_.layer(f / 2);
    const bool of_inputs = f % 2 == 0;
    KroneckerFactor& factor = of_inputs ? block.inputs : block.adjoints;
    const Floats& columns = of_inputs ? sweep_.inputs(f / 2) : sweep_.adjoints(f / 2);
    const double growth = factor.add(columns.view());
    if (of_inputs) gain += layering_.layers[f / 2].outputs() * growth;
    block.count = count_;

    accumulate(columns.view(), work_.assign(columns.transposed()), rows_in_[f] > 0 ? 1 : 0,
               squares_[f]);
    rows_in_[f] += kLaneBlock;
    if (rebuilt_ == f) factor.rebuild(squares_[f], count_ / std::exchange(rows_in_[f], 0), work_);
  }
  if (is_due) {
    next_ = (next_ + 1) % factors;
    waited_ = 0;
  }
  return gain / 2;
}

void LayerSurvey::serialize(Archive& archive) {
  units_.serialize(archive);
  replay_.serialize(archive);
  for (Floats& squares : squares_) squares.serialize(archive);
  archive.numbers(rows_in_);
  archive.number(count_);
  archive.number(place_);
  require(count_ >= 0 && rows_in_.minCoeff() >= 0 && place_ >= 0 && place_ < 1,
          "the checkpoint's survey of the layers is out of range");
  archive.integer(next_, 0, static_cast<int>(squares_.size()) - 1);
  archive.integer(waited_, 0, longest_wait_ + 1);
}

}  // namespace flexplore::detail
