#pragma once

#include <vector>

#include "compiled/graph.hpp"

namespace flexplore::detail {

/// A dense layer of a graph whose weights are parameters.
struct TrainedLayer {
  Layer layer;
  std::vector<int> biases;    ///< for each output its bias's place in theta, or -1
  std::vector<int> features;  ///< the inputs that come from z through no trained layer
  bool last = true;           ///< it feeds no other trained layer

  /// The place in theta.
  [[nodiscard]] int weight(int output, int input) const {
    return layer.weights + output * layer.output_stride + input * layer.input_stride;
  }
  /// The places of an output's weights and bias.
  [[nodiscard]] std::vector<int> parameters_of(int output) const;
};

/// In the order of the forward pass. Weights that are used twice count where they come first.
std::vector<TrainedLayer> trained_layers(const Graph& graph);

}  // namespace flexplore::detail
