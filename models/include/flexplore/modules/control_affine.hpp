#pragma once

#include <memory>
#include <vector>

#include "flexplore/modules/mlp.hpp"

namespace flexplore::modules {

/// f(x, u) = a(x) + B(x) u, where one MLP gives a and B. Most machines have this form.
/// scales.input has d + m values, and scales.output has d.
class ControlAffine : public torch::nn::Module {
 public:
  ControlAffine(int states, int inputs, std::vector<int> hidden, const Scales& scales = {},
                Generator generator = Generator(0))
      : states_(detail::count("states", states)), inputs_(detail::count("inputs", inputs)) {
    hidden.insert(hidden.begin(), states);
    hidden.push_back(states * (1 + inputs));
    net_ = register_module("net", std::make_shared<Mlp>(hidden, Scales{}, generator));
    input_scale_ = register_buffer("input_scale",
                                   detail::scale("scales.input", scales.input, states + inputs));
    output_scale_ =
        register_buffer("output_scale", detail::scale("scales.output", scales.output, states));
  }

  [[nodiscard]] torch::Tensor forward(const torch::Tensor& z) const {
    const torch::Tensor scaled = z / input_scale_;
    const torch::Tensor terms = net_->forward(scaled.narrow(1, 0, states_));
    torch::Tensor rates = terms.narrow(1, 0, states_);
    for (int j = 0; j < inputs_; ++j) {
      rates =
          rates + terms.narrow(1, states_ * (1 + j), states_) * scaled.narrow(1, states_ + j, 1);
    }
    return rates * output_scale_;
  }

 private:
  int states_, inputs_;
  std::shared_ptr<Mlp> net_;
  torch::Tensor input_scale_, output_scale_;
};

}  // namespace flexplore::modules
