#pragma once

// What the autograd engine and its passes share.

#include "model/source.hpp"

namespace flexplore::detail {

/// Stands for the sum of the weights times the rows of a tensor. Null counts as zero.
struct Weighted {
  Handle tensor;
  Matrix weights;
};
using WeightedSum = std::vector<Weighted>;

/// The values in a tensor of the same shape and dtype as `model`, with zeros in any further row.
Handle shaped_like(Backend& backend, const Handle& model, MatrixIn values, bool leaf = false);

/// The gradient of the sum in each input, or null, with a graph if `keep` is set.
Handles gradients_of(Backend& backend, const WeightedSum& sum, const Handles& inputs, bool keep);

Handles parameter_handles(const Backend& backend);

/// Adds the gradient of the sum in theta.
void add_parameter_gradient(const Source& source, const WeightedSum& sum, VectorOut gradient);

std::unique_ptr<Pass> make_autograd_pass(Source& source);

}  // namespace flexplore::detail
