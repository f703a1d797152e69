#pragma once

// Tells a network's weights from physical constants, by the shapes and names of the tensors.

#include "flexplore/model.hpp"

namespace flexplore::detail {

/// Two or more matrices, and no more other tensors than could be their biases. Such weights mean
/// nothing by themselves, and learn whatever a step of the integrator lacks.
bool is_network(const Model& model);

/// Whether any parameter is a weight.
bool has_weights(const Model& model);

/// For a physical constant, whose value shows its unit, the size of that value. Zero for a
/// network's weight.
Vector physical_sizes(const Model& model, VectorIn theta);

}  // namespace flexplore::detail
