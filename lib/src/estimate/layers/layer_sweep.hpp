#pragma once

#include <vector>

#include "compiled/workspace.hpp"
#include "estimate/layers/dense_layer.hpp"
#include "plant/delay_line.hpp"

namespace flexplore::detail {

/// f and its gradient at a batch of points. The dense layers run in single precision and in their
/// standardised form, and the tape runs all that lies between them but a plain tanh.
///
/// It keeps what each layer has seen, so a point's gradient in a layer's W is the outer product of
/// its columns in adjoints() and inputs(). Only the constructor allocates.
class LayerSweep {
 public:
  /// For up to this many points. The layering must outlive it, and its units may change.
  LayerSweep(const Layering& layering, int capacity);
  LayerSweep(const LayerSweep&) = delete;
  LayerSweep& operator=(const LayerSweep&) = delete;

  /// Takes all parameters, in the layers' present units.
  void load(VectorIn theta);
  /// Each layer's W. The caller may change it after load.
  [[nodiscard]] Floats& weights(int layer) { return stages_[layer].weights; }

  /// Evaluates f at the points, which are rows as the delay line describes them.
  void forward(MatrixIn points, const DelayLine& delay_line = {});
  /// The rate of one state at each point.
  [[nodiscard]] Eigen::Map<const Vector> rates(int state) const;
  /// After forward: differentiates the sum of the seeds times the rates. They have a row for each
  /// point.
  void backward(MatrixIn seeds);

  // With a column for each point, and some more up to a multiple of eight. Those have no adjoints.
  [[nodiscard]] const Floats& inputs(int layer) const { return stages_[layer].inputs; }
  [[nodiscard]] const Floats& adjoints(int layer) const { return stages_[layer].adjoints; }
  /// An input at the first point, in raw units.
  [[nodiscard]] double raw_input(int layer, int input) const;
  /// The RMS of an output's adjoints, in raw units.
  [[nodiscard]] double raw_adjoint(int layer, int output) const;
  /// The gradient in theta. Only the entries of the other parameters count.
  [[nodiscard]] const Vector& gradient() const { return gradient_; }

 private:
  /// A layer, and the part of the tape that comes before it.
  struct Stage {
    Tape before;
    Layer slots;
    Floats weights, inputs, adjoints;
  };

  [[nodiscard]] bool feeds_tanh(std::size_t layer) const {
    return layer + 1 < stages_.size() && layering_.layers[layer + 1].follows_tanh;
  }

  const Layering& layering_;
  Tape end_;  ///< what comes after the last layer
  std::vector<double> parameters_;
  Workspace space_;
  std::vector<Stage> stages_;
  Floats product_;
  Vector gradient_;
  Eigen::Index count_ = 0;
};

}  // namespace flexplore::detail
