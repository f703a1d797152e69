#pragma once

// What the ready-made modules share. They all compute in double.

#include <torch/torch.h>

#include <algorithm>
#include <cmath>
#include <functional>
#include <string>
#include <vector>

#include "flexplore/generator.hpp"
#include "flexplore/types.hpp"

namespace flexplore::modules {

/// A function of a batch of points z, [N, d + m], written with tensor operations.
using PointFunction = std::function<torch::Tensor(const torch::Tensor& z)>;

/// The typical size of each coordinate, in your own units. An empty list means all ones.
struct Scales {
  std::vector<double> input{};   ///< divides what goes in
  std::vector<double> output{};  ///< multiplies what comes out
};

namespace detail {

inline int count(const std::string& name, int value) {
  if (value < 1) throw BadInput(name + " is " + std::to_string(value) + "; it must be at least 1");
  return value;
}

template <class Draw>
torch::Tensor drawn(torch::IntArrayRef shape, Draw draw) {
  torch::Tensor values = torch::empty(shape, torch::kDouble);
  std::generate_n(values.data_ptr<double>(), values.numel(), draw);
  return values;
}

inline torch::Tensor scale(const std::string& name, const std::vector<double>& values, int size) {
  if (values.empty()) return torch::ones({size}, torch::kDouble);
  if (std::ssize(values) != size) {
    throw BadInput(name + " has " + std::to_string(values.size()) + " values, expected " +
                   std::to_string(size));
  }
  for (const double value : values) {
    if (value <= 0 || !std::isfinite(value)) {
      throw BadInput(name + " holds " + std::to_string(value) + "; it must be positive and finite");
    }
  }
  return torch::tensor(values, torch::kDouble);
}

}  // namespace detail
}  // namespace flexplore::modules
