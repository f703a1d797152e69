#pragma once

#include <utility>

#include "flexplore/modules/tensors.hpp"

namespace flexplore::modules {

/// f(z) = Theta phi(z), where Theta is states x features and starts at zero. `phi` returns
/// [N, features]. All rows of Theta share one Gram matrix, of only features x features.
class MatrixModel : public torch::nn::Module {
 public:
  MatrixModel(int states, int features, PointFunction phi)
      : theta(register_parameter("theta", torch::zeros({detail::count("states", states),
                                                        detail::count("features", features)},
                                                       torch::kDouble))),
        phi_(std::move(phi)) {}

  [[nodiscard]] torch::Tensor forward(const torch::Tensor& z) const {
    return torch::linear(phi_(z), theta);
  }

  torch::Tensor theta;

 private:
  PointFunction phi_;
};

}  // namespace flexplore::modules
