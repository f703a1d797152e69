// The module behind Model::network. model/state_space.hpp has its equation.

#include <torch/nn/module.h>

#include "flexplore/generator.hpp"
#include "model/state.hpp"
#include "model/state_space.hpp"
#include "torch/network.hpp"

namespace flexplore {
namespace {

class StateSpaceModule : public torch::nn::Module {
 public:
  using enum detail::StateSpace::Part;

  explicit StateSpaceModule(const detail::StateSpace& layout) : states_(layout.states()) {
    const detail::OwnMode mode(true);
    for (int part = 0; part < kParts; ++part) {
      const auto [name, rows, columns, is_matrix] =
          layout.shape(static_cast<detail::StateSpace::Part>(part));
      if (rows * columns == 0) continue;
      const at::Tensor zeros =
          is_matrix ? at::zeros({rows, columns}, at::kDouble) : at::zeros({rows}, at::kDouble);
      if (part == kSpread) zeros.fill_(1);
      parts_.at(part) = register_parameter(name, zeros);
    }
  }

  [[nodiscard]] at::Tensor forward(const at::Tensor& z) const {
    const at::Tensor standard = (z - parts_[kOffset]) / parts_[kSpread];
    at::Tensor sum = at::linear(standard, parts_[kLinear], parts_[kBias]);
    if (parts_[kOut].defined())
      sum = sum + at::linear(at::linear(standard, parts_[kHidden], parts_[kHiddenBias]).tanh(),
                             parts_[kOut]);
    return sum * (parts_[kSpread].slice(0, 0, states_) * parts_[kRate]);
  }

 private:
  int states_;
  std::array<at::Tensor, kParts> parts_;
};

Model built_in_model(const ModelOptions& options, int units) {
  detail::checked(options);
  return {
      std::make_shared<StateSpaceModule>(detail::StateSpace(options.states, options.inputs, units)),
      options};
}

}  // namespace

Model Model::network(const ModelOptions& options) {
  return built_in_model(options, detail::StateSpace::kUnits);
}

Model Model::linear(const ModelOptions& options) { return built_in_model(options, 0); }

}  // namespace flexplore
