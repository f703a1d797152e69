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
  StateSpaceModule(int states, int inputs) : states_(states) {
    const detail::OwnMode mode(true);
    for (const auto& [name, rows, columns] : detail::StateSpace::shapes(states, inputs)) {
      const at::Tensor zeros =
          columns > 0 ? at::zeros({rows, columns}, at::kDouble) : at::zeros({rows}, at::kDouble);
      if (name == std::string_view("scale_spread")) zeros.fill_(1);
      parts_.push_back(register_parameter(name, zeros));
    }
  }

  [[nodiscard]] at::Tensor forward(const at::Tensor& z) const {
    using enum detail::StateSpace::Part;
    const at::Tensor standard = (z - parts_[kOffset]) / parts_[kSpread];
    const at::Tensor units = at::linear(standard, parts_[kHidden], parts_[kHiddenBias]).tanh();
    return (at::linear(standard, parts_[kLinear], parts_[kBias]) +
            at::linear(units, parts_[kOut])) *
           (parts_[kSpread].slice(0, 0, states_) * parts_[kRate]);
  }

 private:
  int states_;
  std::vector<at::Tensor> parts_;
};

}  // namespace

Model Model::network(const ModelOptions& options) {
  detail::checked(options);
  return {std::make_shared<StateSpaceModule>(options.states, options.inputs), options};
}

}  // namespace flexplore
