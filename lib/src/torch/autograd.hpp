#pragma once

// What the autograd engine and its passes share.

#include <torch/csrc/autograd/autograd.h>

#include "torch/network.hpp"

namespace flexplore::detail {

using RowMajor = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

inline at::Tensor to_tensor(MatrixIn values, at::ScalarType dtype) {
  const at::Tensor tensor = at::empty({values.rows(), values.cols()}, at::kDouble);
  Eigen::Map<RowMajor>(tensor.data_ptr<double>(), values.rows(), values.cols()) = values;
  return dtype == at::kDouble ? tensor : tensor.to(dtype);
}

inline Matrix to_matrix(const at::Tensor& tensor) {
  const at::NoGradGuard no_grad;
  const at::Tensor values =
      (tensor.scalar_type() == at::kDouble ? tensor : tensor.to(at::kDouble)).contiguous();
  return Eigen::Map<RowMajor>(values.data_ptr<double>(), values.size(0), values.size(1));
}

/// The gradient in `input` of the sum of `weights` times `outputs`, with a graph if `keep` is set.
inline at::Tensor gradient_in(const at::Tensor& input, const at::Tensor& outputs,
                              const at::Tensor& weights, bool keep) {
  at::Tensor result;
  if (outputs.requires_grad()) {
    result = torch::autograd::grad({outputs}, {input}, {weights}, true, keep, true)[0];
  }
  return result.defined() ? result : at::zeros_like(input);
}

inline std::vector<at::Tensor> leaves_of(const Network& network) {
  std::vector<at::Tensor> leaves;
  for (const Network::Named& entry : network.trainable()) leaves.push_back(entry.tensor);
  return leaves;
}

/// Adds the gradient in theta of the sum of `weights` times `outputs`.
inline void add_parameter_gradient(const Network& network, const at::Tensor& outputs,
                                   MatrixIn weights, VectorOut gradient) {
  if (!outputs.requires_grad()) return;
  // Nothing differentiates this pass, so its operators can skip autograd's bookkeeping.
  const at::AutoDispatchBelowADInplaceOrView plain_operators;
  const auto parts =
      torch::autograd::grad({outputs}, leaves_of(network),
                            {to_tensor(weights, outputs.scalar_type())}, true, false, true);
  for (std::size_t i = 0; i < parts.size(); ++i) {
    if (!parts[i].defined()) continue;
    const at::Tensor part = parts[i].contiguous();
    auto to = gradient.segment(network.trainable()[i].offset, part.numel());
    if (part.scalar_type() == at::kDouble) {
      to += Eigen::Map<Vector>(part.data_ptr<double>(), part.numel());
    } else {
      to += Eigen::Map<Eigen::VectorXf>(part.data_ptr<float>(), part.numel()).cast<double>();
    }
  }
}

std::unique_ptr<Pass> make_autograd_pass(Network& network);

}  // namespace flexplore::detail
