#include "model/state_space.hpp"

#include "model/state.hpp"

namespace flexplore::detail {

StateSpace::StateSpace(int states, int inputs, int units)
    : shapes_{{{"linear_weight", states, states + inputs, true},
               {"linear_bias", states},
               {"hidden_weight", units, states + inputs, true},
               {"hidden_bias", units},
               {"out_weight", states, units, true},
               {"scale_offset", states + inputs},
               {"scale_spread", states + inputs},
               {"scale_rate", states}}} {
  for (std::size_t i = 0; i < kParts; ++i)
    offsets_[i + 1] = offsets_[i] + shapes_[i].rows * shapes_[i].columns;
}

std::optional<StateSpace> StateSpace::of(const Model& model) {
  return of(*state_of(model).source, model.states(), model.inputs());
}

std::optional<StateSpace> StateSpace::of(const Source& source, int states, int inputs) {
  const std::vector<Source::Tensor>& tensors = source.tensors();
  const StateSpace found(states, inputs, tensors.size() == kParts ? tensors[kHiddenBias].size : 0);
  auto tensor = tensors.begin();
  for (const Shape& shape : found.shapes_) {
    const int size = shape.rows * shape.columns;
    if (size == 0) continue;
    if (tensor == tensors.end() || tensor->name != shape.name || tensor->size != size)
      return std::nullopt;
    ++tensor;
  }
  return tensor == tensors.end() ? std::optional(found) : std::nullopt;
}

StateSpace::Weights StateSpace::part(Vector& theta, Part which) const {
  return {theta.data() + offsets_[which], shapes_[which].rows, shapes_[which].columns};
}

StateSpace::ConstWeights StateSpace::part(const Vector& theta, Part which) const {
  return {theta.data() + offsets_[which], shapes_[which].rows, shapes_[which].columns};
}

}  // namespace flexplore::detail
