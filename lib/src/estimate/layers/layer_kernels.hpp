#pragma once

#include <algorithm>

#include "compiled/tape.hpp"
#include "estimate/layers/dense_layer.hpp"

namespace flexplore::detail {

/// Standardised values stay within this, so that no product of four overflows.
constexpr double kLargestStandard = 1e6;

/// Within that bound, and zero in place of NaN.
inline float bounded(double value) {
  return value == value ? static_cast<float>(std::clamp(value, -kLargestStandard, kLargestStandard))
                        : 0;
}

namespace kernel {

void to_standard(const DenseLayer& dense, const double* theta, Floats& weights);
void add_raw(const DenseLayer& dense, const Floats& weights, double* theta);

// Between a tape's planes, where the layer has these slots, and its standardised matrices, which
// have a column for each lane.

void take_inputs(const DenseLayer& dense, const Layer& slots, const Lanes& lanes, Floats& inputs);
void give_outputs(const DenseLayer& dense, const Layer& slots, const Floats& outputs,
                  const Lanes& lanes);
void take_adjoints(const DenseLayer& dense, const Layer& slots, const Lanes& lanes,
                   Floats& adjoints);
/// Adds to those of the inputs, from slot `first_active` on.
void give_adjoints(const DenseLayer& dense, const Layer& slots, int first_active,
                   const Floats& adjoints, const Lanes& lanes);

// From one layer straight to the next, if that follows tanh.

void pass_forward(const DenseLayer& next, const Floats& outputs, Floats& inputs);
/// From the adjoints of the next layer's inputs.
void pass_back(const Floats& pulled, const Floats& inputs, Floats& adjoints);

/// The share of a new gradient in each of Adam's moments.
struct Shares {
  float mean, square;
};
/// Adds the gradient to the moments, and replaces it with their ratio, within one.
void take_moments(Shares shares, Floats& gradient, Floats& mean, Floats& square);

struct Descent {
  float rate, decay;
  float averaging;  ///< the share of the new weights in their running mean
};
void descend(Descent descent, const Floats& step, Floats& weights, Floats& average);

}  // namespace kernel
}  // namespace flexplore::detail
