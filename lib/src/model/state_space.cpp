#include "model/state_space.hpp"

#include <algorithm>

#include "model/state.hpp"

namespace flexplore::detail {

std::array<StateSpace::Shape, StateSpace::kParts> StateSpace::shapes(int states, int inputs,
                                                                     int units) {
  const int columns = states + inputs;
  return {{{"linear_weight", states, columns},
           {"linear_bias", states},
           {"hidden_weight", units, columns},
           {"hidden_bias", units},
           {"out_weight", states, units},
           {"scale_offset", columns},
           {"scale_spread", columns},
           {"scale_rate", states}}};
}

std::optional<StateSpace> StateSpace::of(const Model& model) {
  const std::vector<Source::Tensor> tensors = state_of(model).source->tensors();
  if (tensors.size() != kParts) return std::nullopt;
  StateSpace found;
  found.shapes_ = shapes(model.states(), model.inputs(), tensors[kHiddenBias].size);
  for (std::size_t i = 0; i < kParts; ++i) {
    const auto& [name, rows, columns] = found.shapes_[i];
    if (tensors[i].name != name || tensors[i].size != rows * std::max(columns, 1)) {
      return std::nullopt;
    }
    found.offsets_[i] = tensors[i].offset;
  }
  return found;
}

StateSpace::Weights StateSpace::part(Vector& theta, Part which) const {
  return {theta.data() + offsets_[which], shapes_[which].rows, std::max(shapes_[which].columns, 1)};
}

}  // namespace flexplore::detail
