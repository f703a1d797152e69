#pragma once

#include <utility>

#include "flexplore/modules/tensors.hpp"

namespace flexplore::modules {

/// f(z) = V(z) theta + c(z): physics that is known up to some coefficients, which start at zero.
/// `features` returns V, [N, d, n]. `known` returns c, [N, d], and may be left out.
class LinearModel : public torch::nn::Module {
 public:
  LinearModel(int parameters, PointFunction features, PointFunction known = {})
      : theta(register_parameter(
            "theta", torch::zeros({detail::count("parameters", parameters)}, torch::kDouble))),
        features_(std::move(features)),
        known_(std::move(known)) {}

  [[nodiscard]] torch::Tensor forward(const torch::Tensor& z) const {
    const torch::Tensor learned = (features_(z) * theta).sum(2);
    return known_ ? learned + known_(z) : learned;
  }

  torch::Tensor theta;

 private:
  PointFunction features_, known_;
};

}  // namespace flexplore::modules
