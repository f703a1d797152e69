#pragma once

#include <cmath>
#include <numbers>
#include <vector>

#include "flexplore/modules/tensors.hpp"

namespace flexplore::modules {

/// A matrix model on random Fourier features, phi(z) = sqrt(2 / features) cos(W z + b), with W and
/// b fixed. phi(y)'phi(z) tends to the Gaussian kernel exp(-|(y - z) / bandwidths|^2 / 2).
/// `bandwidths` has d + m values: how far each coordinate must move for the dynamics to differ.
/// The model is linear in Theta, so least squares learns it, whatever the units of the rates.
class FourierFeatures : public torch::nn::Module {
 public:
  FourierFeatures(int states, int features, const std::vector<double>& bandwidths,
                  Generator generator = Generator(0))
      : theta(register_parameter("theta", torch::zeros({detail::count("states", states),
                                                        detail::count("features", features)},
                                                       torch::kDouble))),
        amplitude_(std::sqrt(2.0 / features)) {
    const int width =
        detail::count("the number of bandwidths", static_cast<int>(bandwidths.size()));
    const auto normal = [&] { return generator.normal(); };
    const auto angle = [&] { return generator.uniform(0, 2 * std::numbers::pi); };
    frequencies_ =
        register_buffer("frequencies", detail::drawn({features, width}, normal) /
                                           detail::scale("bandwidths", bandwidths, width));
    phases_ = register_buffer("phases", detail::drawn({features}, angle));
  }

  [[nodiscard]] torch::Tensor phi(const torch::Tensor& z) const {
    return amplitude_ * torch::linear(z, frequencies_, phases_).cos();
  }

  [[nodiscard]] torch::Tensor forward(const torch::Tensor& z) const {
    return torch::linear(phi(z), theta);
  }

  torch::Tensor theta;

 private:
  double amplitude_;
  torch::Tensor frequencies_, phases_;
};

}  // namespace flexplore::modules
