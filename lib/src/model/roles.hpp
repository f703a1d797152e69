#pragma once

// Tells a network's weights from physical constants. A model decides that once, when it is made.

#include <vector>

#include "flexplore/model.hpp"
#include "model/source.hpp"

namespace flexplore::detail {

/// For each parameter, the role that the options give it, or else the one that the module's
/// structure shows. `observe` is empty without that method. Throws BadInput for a name that is
/// unknown or given twice.
std::vector<Role> assign_roles(const Source& source, const Recording& forward,
                               const Recording& observe, const ModelOptions& options);

/// For each parameter, the least size at which its value shows its unit. That is 0 for a physical
/// constant, and infinite for a weight. It is 1 for a physical matrix and its bias, which may be
/// drawn at random below that, as nn.Linear's are. Taking such a draw for a unit leaves Adam 100%
/// off a linear oscillator's matrices after 500 steps, where it is otherwise 0.04% off.
Vector find_least_sizes(const Source& source, const Recording& forward,
                        const std::vector<Role>& roles);
const Vector& least_sizes(const Model& model);

/// No parameter is physical. Such weights mean nothing by themselves, and learn whatever a step of
/// the integrator lacks.
bool is_network(const Model& model);

/// Whether any of the module's parameters is a weight.
bool has_weights(const Model& model);

/// For a physical constant whose value shows its unit, the size of that value. Zero for any other,
/// and for a network's weight.
Vector physical_sizes(const Model& model, VectorIn theta);

}  // namespace flexplore::detail
