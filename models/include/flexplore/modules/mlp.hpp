#pragma once

#include <cmath>
#include <string>
#include <vector>

#include "flexplore/modules/tensors.hpp"

namespace flexplore::modules {

/// Linear layers with tanh between them. As a whole model, its widths run from d + m to d:
///
///     auto net = std::make_shared<Mlp>(std::vector{5, 16, 4});
///
/// The weights have PyTorch's default distribution, but come from `generator`, not the global seed.
class Mlp : public torch::nn::Module {
 public:
  explicit Mlp(const std::vector<int>& widths, const Scales& scales = {},
               Generator generator = Generator(0)) {
    if (widths.size() < 2) throw BadInput("an MLP needs at least two widths: input and output");
    for (std::size_t layer = 0; layer + 1 < widths.size(); ++layer) {
      const int before = detail::count("a width", widths[layer]);
      const int after = detail::count("a width", widths[layer + 1]);
      const double bound = 1 / std::sqrt(before);
      const auto draw = [&] { return generator.uniform(-bound, bound); };
      const std::string number = std::to_string(layer);
      weights_.push_back(
          register_parameter("weight" + number, detail::drawn({after, before}, draw)));
      biases_.push_back(register_parameter("bias" + number, detail::drawn({after}, draw)));
    }
    if (!scales.input.empty()) {
      input_scale_ = register_buffer("input_scale",
                                     detail::scale("scales.input", scales.input, widths.front()));
    }
    if (!scales.output.empty()) {
      output_scale_ = register_buffer("output_scale",
                                      detail::scale("scales.output", scales.output, widths.back()));
    }
  }

  [[nodiscard]] torch::Tensor forward(const torch::Tensor& input) const {
    torch::Tensor values = input_scale_.defined() ? input / input_scale_ : input;
    for (std::size_t layer = 0; layer < weights_.size(); ++layer) {
      values = torch::linear(layer == 0 ? values : values.tanh(), weights_[layer], biases_[layer]);
    }
    return output_scale_.defined() ? values * output_scale_ : values;
  }

 private:
  std::vector<torch::Tensor> weights_, biases_;
  torch::Tensor input_scale_, output_scale_;
};

}  // namespace flexplore::modules
