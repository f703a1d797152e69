#pragma once

#include <torch/torch.h>

#include <functional>
#include <memory>
#include <utility>

#include "flexplore/model.hpp"
#include "support/plants.hpp"

namespace test {

using at::Tensor;

/// A module for three states and one input, with a stock of tensors and any forward pass.
struct Sketch : torch::nn::Module {
  using Forward = std::function<Tensor(Sketch&, const Tensor&)>;

  explicit Sketch(Forward pass, torch::Dtype dtype = torch::kDouble) : body(std::move(pass)) {
    torch::manual_seed(1);
    first = register_module("first", torch::nn::Linear(4, 9));
    second = register_module("second", torch::nn::Linear(9, 3));
    square = register_parameter("square", torch::randn({3, 3}) / 2);
    gain = register_parameter("gain", torch::rand({3}) + 0.5);
    frozen = register_parameter("frozen", torch::randn({9, 9}) / 3, false);
    offset = register_buffer("offset", torch::randn({3}));
    to(dtype);
  }

  Tensor forward(const Tensor& z) { return body(*this, z); }
  /// Three values that depend on z and on both layers.
  Tensor net(const Tensor& z) { return second(first(z).tanh()); }

  Forward body;
  torch::nn::Linear first{nullptr}, second{nullptr};
  Tensor square, gain, frozen, offset;
};

inline Model wrap(const std::shared_ptr<Sketch>& module,
                  flexplore::Engine engine = flexplore::Engine::automatic) {
  return {module, {3, 1, engine}};
}
inline Model sketch(const Sketch::Forward& pass,
                    flexplore::Engine engine = flexplore::Engine::automatic) {
  return wrap(std::make_shared<Sketch>(pass), engine);
}

inline Tensor plain(Sketch& s, const Tensor& z) { return s.net(z); }

}  // namespace test
