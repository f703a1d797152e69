#include "estimate/layers/layer_weights.hpp"

#include <algorithm>
#include <utility>

#include "model/state.hpp"

namespace flexplore::detail {
namespace {

/// In a step, the standardised weights of a feature follow its spread up by at most this factor.
constexpr float kFastestGrowth = 1.05F;

}  // namespace

void LayerWeights::Learned::take_units(const DenseLayer& dense) {
  centres = dense.centres;
  gains = dense.gains;
  sizes = dense.sizes;
}

LayerWeights::LayerWeights(const Layering& layering, Model model)
    : layering_(layering), model_(std::move(model)), other_means_(std::ssize(layering.others)) {
  for (const DenseLayer& dense : layering.layers)
    layers_.emplace_back(Learned{dense.matrix(), dense.matrix()}).take_units(dense);
  start_from(model_.parameters());
}

void LayerWeights::start_from(VectorIn theta) {
  origin_ = shown_ = theta;
  for (Learned& layer : layers_) {
    layer.change.map().setZero();
    layer.mean.map().setZero();
  }
  for (Eigen::Index j = 0; j < other_means_.size(); ++j) other_means_[j] = other(j);
}

void LayerWeights::take_as_drawn(VectorIn theta) {
  for (std::size_t l = 0; l < layers_.size(); ++l) {
    const DenseLayer& dense = layering_.layers[l];
    Learned& layer = layers_[l];
    for (int o = 0; o < dense.outputs(); ++o) {
      float* const row = layer.change.row(o);
      for (int i = 0; i < dense.inputs(); ++i) row[i] = bounded(theta[dense.weight(o, i)]);
      row[dense.inputs()] = dense.has_bias() ? bounded(theta[dense.biases[o]]) : 0;
    }
    layer.mean.copy(layer.change);
    layer.take_units(dense);
    dense.for_each_parameter([&](int i) { origin_[i] = 0; });
  }
}

bool LayerWeights::follow_edits() {
  const Vector& theta = model_.parameters();
  const std::uint64_t revision = revision_of(model_);
  if (std::exchange(revision_, revision) == revision || theta == shown_) return false;
  for (Eigen::Index j = 0; j < other_means_.size(); ++j) {
    const int i = layering_.others[j];
    if (theta[i] != shown_[i]) origin_[i] = other_means_[j] = theta[i];
  }
  for (std::size_t l = 0; l < layers_.size(); ++l) {
    const DenseLayer& dense = layering_.layers[l];
    bool is_edited = false;
    dense.for_each_parameter([&](int i) { is_edited = is_edited || theta[i] != shown_[i]; });
    if (!is_edited) continue;
    dense.for_each_parameter([&](int i) { origin_[i] = theta[i]; });
    layers_[l].change.map() -= layers_[l].mean.map();
    layers_[l].mean.map().setZero();
  }
  shown_ = theta;
  return true;
}

/// What has been learned keeps its effect, except that of a feature whose range grows fast. That
/// was learned on the smaller range, and would saturate the layer on the larger.
void LayerWeights::follow_units() {
  for (std::size_t l = 0; l < layers_.size(); ++l) {
    const DenseLayer& dense = layering_.layers[l];
    Learned& layer = layers_[l];
    for (Floats* weights : {&layer.change, &layer.mean}) {
      Floats::Map w = weights->map();
      for (int o = 0; o < dense.outputs() && dense.last; ++o)
        w.row(o) *= bounded(layer.sizes[o] / dense.sizes[o]);
      for (const int i : dense.features) {
        const float shift = bounded(dense.gains[i] * (dense.centres[i] - layer.centres[i]));
        w.col(i) *= std::min(bounded(layer.gains[i] / dense.gains[i]), kFastestGrowth);
        w.col(dense.inputs()) += shift * w.col(i);
      }
    }
    layer.take_units(dense);
  }
}

void LayerWeights::descend(int layer, kernel::Descent descent, const Floats& direction) {
  kernel::descend(descent, direction, layers_[layer].change, layers_[layer].mean);
}

void LayerWeights::silence(int layer, int input) {
  layers_[layer].change.map().col(input).setZero();
  layers_[layer].mean.map().col(input).setZero();
}

void LayerWeights::move_other(Eigen::Index j, double value, double averaging) {
  origin_[layering_.others[j]] = value;
  other_means_[j] += averaging * (value - other_means_[j]);
}

void LayerWeights::show_means() {
  shown_ = origin_;
  for (Eigen::Index j = 0; j < other_means_.size(); ++j)
    shown_[layering_.others[j]] = other_means_[j];
  show(&Learned::mean);
}

void LayerWeights::show_latest() {
  shown_ = origin_;
  show(&Learned::change);
}

void LayerWeights::show(Floats Learned::* which) {
  for (std::size_t l = 0; l < layers_.size(); ++l)
    layering_.layers[l].add_raw(layers_[l].*which, shown_.data());
  if (!try_parameters(model_, shown_)) start_from(model_.parameters());
  revision_ = revision_of(model_);
}

void LayerWeights::load(LayerSweep& sweep) const {
  sweep.load(origin_);
  for (int l = 0; l < std::ssize(layers_); ++l) sweep.weights(l).map() += layers_[l].change.map();
}

void LayerWeights::serialize(Archive& archive) {
  for (Vector* values : {&origin_, &other_means_, &shown_}) archive.numbers(*values);
  for (Learned& layer : layers_) {
    layer.change.serialize(archive);
    layer.mean.serialize(archive);
    for (Vector* units : {&layer.centres, &layer.gains, &layer.sizes}) archive.numbers(*units);
  }
}

}  // namespace flexplore::detail
