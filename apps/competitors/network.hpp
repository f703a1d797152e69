#pragma once

#include <Eigen/Core>
#include <cstdint>
#include <vector>

#include "flexplore/generator.hpp"

namespace flexplore::competitors {

/// A small multilayer perceptron with Adam, for batches with one sample in each column.
/// At these sizes LibTorch spends most of its time on dispatch.
class Network {
 public:
  using Batch = Eigen::MatrixXf;
  enum class Hidden : std::uint8_t { tanh, relu };

  /// `sizes` goes from the input to the output.
  Network(const std::vector<int>& sizes, Hidden hidden, Generator& generator);

  /// The result is valid until the next forward pass.
  const Batch& forward(const Batch& input);
  /// From a loss's gradient in the latest output, its gradient in that input.
  Batch input_gradient(Batch gradient) const;
  /// One Adam step on that loss, after shrinking the weights by rate times decay.
  void descend(Batch gradient, float rate, float decay = 0);
  /// Moves the weights this share of the way to another network's.
  void approach(const Network& other, float share);

  /// A layer's weights, with its biases as the last column.
  [[nodiscard]] const Batch& weights(int layer) const { return layers_[layer].weights; }

 private:
  struct Layer {
    Batch weights, mean, square;  ///< the last two are Adam's moments
  };

  void back_through(std::size_t layer, Batch& gradient) const;

  std::vector<Layer> layers_;
  std::vector<Batch> values_;  ///< each layer's input, then the output
  Hidden hidden_;
  int steps_ = 0;
};

}  // namespace flexplore::competitors
