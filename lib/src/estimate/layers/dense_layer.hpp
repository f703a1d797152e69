#pragma once

#include <vector>

#include "estimate/learners/network_layers.hpp"
#include "flexplore/model.hpp"
#include "support/floats.hpp"

namespace flexplore::detail {

/// A dense layer whose weights serve it alone, with its units.
///
/// In standardised form it is y = sizes * (W a), where a is gains * (x - centres) and then a one
/// for the bias. So W has one more column than the layer has inputs. Without a bias, a ends in
/// zero.
struct DenseLayer : TrainedLayer {
  explicit DenseLayer(const TrainedLayer& trained);

  [[nodiscard]] int inputs() const { return static_cast<int>(layer.inputs.size()); }
  [[nodiscard]] int outputs() const { return layer.outputs; }
  [[nodiscard]] bool has_bias() const { return biases[0] >= 0; }
  /// A zero matrix with the shape of W.
  [[nodiscard]] Floats matrix() const { return {outputs(), inputs() + 1}; }

  /// Calls visit with each place in theta.
  template <class Visit>
  void for_each_parameter(const Visit& visit) const {
    for (int o = 0; o < outputs(); ++o) {
      for (int i = 0; i < inputs(); ++i) visit(weight(o, i));
      if (has_bias()) visit(biases[o]);
    }
  }

  /// Writes the W that these parameters mean.
  void to_standard(const double* theta, Floats& weights) const;
  /// Adds the parameters that this W means.
  void add_raw(const Floats& weights, double* theta) const;
  /// Turns a gradient in the parameters into `factor` times that in W.
  void pull_back(const double* gradient, double factor, Floats& slopes) const;

  Vector centres, gains, sizes;
  /// Its inputs are the tanh of the outputs of the layer before, and nothing else reads either.
  bool follows_tanh = false;
};

/// The layers of a model's large networks, and its graph.
struct Layering {
  /// The most rows or columns of any W.
  [[nodiscard]] int widest() const;

  Graph graph{0, 0};
  std::vector<DenseLayer> layers{};
  std::vector<int> others{};  ///< the places in theta of all other parameters
};

/// Finds the dense layers in those blocks of the sparsity that have more parameters than the limit.
/// There are none unless they form a network, and leave no block above the limit.
Layering find_layering(const Model& model, const Sparsity& sparsity, int limit);

}  // namespace flexplore::detail
