// The derivatives by LibTorch's autograd: the definition of the right answer. Nearly all of its
// time is dispatch, so it makes as few passes as it can.

#include <torch/csrc/autograd/autograd.h>

#include <algorithm>

#include "model/torch/network.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;
using RowMajor = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

class AutogradEngine final : public Derivatives {
 public:
  AutogradEngine(Network& network, const Sparsity& sparsity)
      : network_(network), seeds_(Matrix::Zero(sparsity.width, network.states())) {
    for (const Network::Named& entry : network.trainable()) leaves_.push_back(entry.tensor);
    for (const Sparsity::Block& block : sparsity.blocks) {
      for (Index c = 0; c < std::ssize(block.outputs); ++c) seeds_(c, block.outputs[c]) = 1;
    }
  }

  void set_parameters(VectorIn /*theta*/) override { expansion_ = {}; }

  void predict(MatrixIn points, MatrixOut rates) override {
    const OwnMode mode(false);
    rates = to_matrix(network_.consume(to_tensor(points)));
  }

  double loss_gradient(MatrixIn points, MatrixIn targets, VectorOut gradient) override {
    const OwnMode mode(true);
    const at::Tensor rates = network_.consume(to_tensor(points));
    const Matrix error = to_matrix(rates) - targets;
    const auto count = static_cast<double>(error.size());
    parameter_gradient(rates, error * (2 / count), gradient);
    return error.squaredNorm() / count;
  }

  void slopes(VectorIn z, MatrixIn directions, VectorOut rate, MatrixOut slopes) override {
    const OwnMode mode(true);
    expand_at(z);
    rate = to_matrix(expansion_.rates).row(0).transpose();
    slopes = expansion_.jacobian_values.lazyProduct(directions);
  }

  void features(MatrixIn points, MatrixOut features) override {
    const OwnMode mode(true);
    const Index width = seeds_.rows();
    for (Index i = 0; i < points.rows(); ++i) {
      const at::Tensor rates = network_.consume(to_tensor(points.row(i)));
      for (Index c = 0; c < width; ++c) {
        parameter_gradient(rates, seeds_.row(c), features.col(i * width + c));
      }
    }
  }

  void feature_slopes(VectorIn z, MatrixIn directions, MatrixOut features) override {
    const OwnMode mode(true);
    expand_at(z);
    const Index width = seeds_.rows();
    for (Index c = 0; c < width; ++c) {
      parameter_gradient(expansion_.rates, Matrix(seeds_.row(c).asDiagonal()), features.col(c));
      for (Index j = 0; j < directions.cols(); ++j) {
        parameter_gradient(expansion_.jacobian,
                           seeds_.row(c).transpose().lazyProduct(directions.col(j).transpose()),
                           features.col((1 + j) * width + c));
      }
    }
  }

 private:
  /// f and df/dz at one point, with their graphs. The point is repeated d times, so that one
  /// backward pass gives the whole Jacobian: row k comes from output k of copy k.
  struct Expansion {
    Vector z;
    at::Tensor rates, jacobian;
    Matrix jacobian_values;
  };

  void expand_at(VectorIn z) {
    if (expansion_.z.size() > 0 && expansion_.z == z && network_.edited_constant() == nullptr)
      return;
    const Index d = network_.states();
    const at::Tensor copies = to_tensor(z.transpose().replicate(d, 1)).requires_grad_();
    const at::Tensor rates = network_.forward(copies);
    at::Tensor jacobian;
    if (rates.requires_grad()) {
      const at::Tensor identity = to_tensor(Matrix::Identity(d, d), rates.scalar_type());
      jacobian = torch::autograd::grad({rates}, {copies}, {identity}, true, true, true)[0];
    }
    if (!jacobian.defined()) jacobian = at::zeros_like(copies);
    expansion_ = {z, rates, jacobian, to_matrix(jacobian)};
  }

  /// The gradient in theta of the sum of `weights` times `outputs`.
  void parameter_gradient(const at::Tensor& outputs, MatrixIn weights, VectorOut gradient) {
    gradient.setZero();
    if (!outputs.requires_grad()) return;
    // Nothing differentiates this pass, so its operators can skip autograd's bookkeeping.
    const at::AutoDispatchBelowADInplaceOrView plain_operators;
    const auto parts = torch::autograd::grad(
        {outputs}, leaves_, {to_tensor(weights, outputs.scalar_type())}, true, false, true);
    for (std::size_t i = 0; i < parts.size(); ++i) {
      if (!parts[i].defined()) continue;
      const at::Tensor part = parts[i].contiguous();
      auto to = gradient.segment(network_.trainable()[i].offset, part.numel());
      if (part.scalar_type() == at::kDouble) {
        to += Eigen::Map<Vector>(part.data_ptr<double>(), part.numel());
      } else {
        to += Eigen::Map<Eigen::VectorXf>(part.data_ptr<float>(), part.numel()).cast<double>();
      }
    }
  }

  [[nodiscard]] at::Tensor to_tensor(MatrixIn values) const {
    return to_tensor(values, network_.dtype());
  }
  static at::Tensor to_tensor(MatrixIn values, at::ScalarType dtype) {
    const at::Tensor tensor = at::empty({values.rows(), values.cols()}, at::kDouble);
    Eigen::Map<RowMajor>(tensor.data_ptr<double>(), values.rows(), values.cols()) = values;
    return dtype == at::kDouble ? tensor : tensor.to(dtype);
  }
  static Matrix to_matrix(const at::Tensor& tensor) {
    const at::NoGradGuard no_grad;
    const at::Tensor values =
        (tensor.scalar_type() == at::kDouble ? tensor : tensor.to(at::kDouble)).contiguous();
    return Eigen::Map<RowMajor>(values.data_ptr<double>(), values.size(0), values.size(1));
  }

  Network& network_;
  std::vector<at::Tensor> leaves_;
  Matrix seeds_;  ///< r x d: the outputs in each feature column
  Expansion expansion_;
};

}  // namespace

std::unique_ptr<Derivatives> Network::make_autograd_engine(const Sparsity& sparsity) {
  return std::make_unique<AutogradEngine>(*this, sparsity);
}

}  // namespace flexplore::detail
