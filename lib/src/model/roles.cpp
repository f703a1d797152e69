#include "model/roles.hpp"

#include <algorithm>

#include "model/state.hpp"
#include "model/state_space.hpp"

namespace flexplore::detail {
namespace {

/// The gain of a normalisation is a vector, but stands beside a bias as a matrix does.
bool is_weight(const Source::Tensor& tensor) {
  return tensor.dimensions > 1 || tensor.name.ends_with("weight");
}

}  // namespace

bool is_network(const Model& model) {
  const std::vector<Source::Tensor>& tensors = state_of(model).source->tensors();
  const auto weights = std::ranges::count_if(tensors, is_weight);
  return (weights >= 2 && 2 * weights >= std::ssize(tensors)) || StateSpace::of(model);
}

Vector physical_sizes(const Model& model, VectorIn theta) {
  Vector sizes = Vector::Zero(theta.size());
  if (is_network(model)) return sizes;
  for (const Source::Tensor& tensor : state_of(model).source->tensors()) {
    if (is_weight(tensor) || tensor.name.find("bias") != std::string::npos) continue;
    sizes.segment(tensor.offset, tensor.size) =
        theta.segment(tensor.offset, tensor.size).cwiseAbs();
  }
  return sizes;
}

bool has_weights(const Model& model) {
  return physical_sizes(model, Vector::Ones(model.parameter_count())).minCoeff() == 0;
}

}  // namespace flexplore::detail

flexplore::Role flexplore::Model::role(int index) const {
  const Vector sizes = detail::physical_sizes(*this, Vector::Ones(parameter_count()));
  return sizes[index] == 0 ? Role::weight : Role::physical;
}
