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
  return of(*state_of(model).source, model.states(), model.inputs());
}

std::optional<StateSpace> StateSpace::of(const Source& source, int states, int inputs) {
  const std::vector<Source::Tensor>& tensors = source.tensors();
  if (tensors.size() != kParts) return std::nullopt;
  StateSpace found;
  found.shapes_ = shapes(states, inputs, tensors[kHiddenBias].size);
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

std::vector<int> StateSpace::unread_weights(VectorIn values) const {
  std::vector<int> places;
  for (const Part which : {kLinear, kHidden}) {
    const int rows = shapes_[which].rows, columns = shapes_[which].columns;
    for (int j = 0; j < columns && offsets_[which] < values.size(); ++j) {
      std::vector<int> column(rows);
      for (int i = 0; i < rows; ++i) column[i] = offsets_[which] + i * columns + j;
      if (std::ranges::any_of(column, [&](int place) { return values[place] != 0; })) continue;
      places.insert(places.end(), column.begin(), column.end());
    }
  }
  return places;
}

}  // namespace flexplore::detail
