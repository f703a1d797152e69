#include "model/autograd.hpp"

namespace flexplore::detail {

Handle shaped_like(Backend& backend, const Handle& model, MatrixIn values, bool leaf) {
  const TensorLayout layout = model->layout();
  std::vector<double> rows(layout.count());
  for (Eigen::Index i = 0; i < values.size(); ++i)
    rows.at(i) = values(i / values.cols(), i % values.cols());
  return backend.make(layout.sizes, rows.data(), layout.dtype, leaf);
}

Handles gradients_of(Backend& backend, const WeightedSum& sum, const Handles& inputs, bool keep) {
  Handles outputs, weights;
  for (const Weighted& term : sum) {
    if (!term.tensor) continue;
    outputs.push_back(term.tensor);
    weights.push_back(shaped_like(backend, term.tensor, term.weights));
  }
  return backend.gradients(outputs, weights, inputs, keep);
}

Handles parameter_handles(const Backend& backend) {
  Handles handles;
  for (const Backend::Parameter& entry : backend.parameters()) handles.push_back(entry.tensor);
  return handles;
}

void add_parameter_gradient(const Source& source, const WeightedSum& sum, VectorOut gradient) {
  Backend& backend = source.backend();
  const Handles parts = gradients_of(backend, sum, parameter_handles(backend), false);
  Vector values;
  for (std::size_t i = 0; i < parts.size(); ++i) {
    if (!parts[i]) continue;
    values.resize(source.tensors()[i].size);
    parts[i]->read(values.data());
    gradient.segment(source.tensors()[i].offset, values.size()) += values;
  }
}

}  // namespace flexplore::detail
