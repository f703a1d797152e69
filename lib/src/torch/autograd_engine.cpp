// The derivatives by LibTorch's autograd: the definition of the right answer. Nearly all of its
// time is dispatch, so it makes as few passes as it can.

#include "torch/autograd.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

class AutogradEngine final : public Derivatives {
 public:
  AutogradEngine(Network& network, const Sparsity& sparsity)
      : network_(network), seeds_(Matrix::Zero(sparsity.width, network.outputs())) {
    for (const Sparsity::Block& block : sparsity.blocks) {
      for (Index c = 0; c < std::ssize(block.outputs); ++c) seeds_(c, block.outputs[c]) = 1;
    }
  }

  void set_parameters(VectorIn /*theta*/) override { expansion_ = {}; }

  void predict(MatrixIn points, MatrixOut rates) override {
    const OwnMode mode(false);
    network_.watch([&] { rates = to_matrix(rates_at(points)); });
  }

  double loss_gradient(MatrixIn points, MatrixIn targets, VectorOut gradient,
                       VectorIn weights) override {
    return network_.differentiate([&] {
      const at::Tensor rates = rates_at(points);
      const Matrix error = (to_matrix(rates) - targets) * weights.asDiagonal();
      const auto count = static_cast<double>(error.size());
      parameter_gradient(rates, error * (2 / count) * weights.asDiagonal(), gradient);
      return error.squaredNorm() / count;
    });
  }

  void slopes(VectorIn z, MatrixIn directions, VectorOut rate, MatrixOut slopes) override {
    network_.differentiate([&] {
      expand_at(z);
      rate = to_matrix(expansion_.rates).row(0).transpose();
      slopes = expansion_.jacobian_values.lazyProduct(directions);
    });
  }

  void features(MatrixIn points, MatrixOut features) override {
    network_.differentiate([&] {
      const Index width = seeds_.rows();
      for (Index i = 0; i < points.rows(); ++i) {
        const at::Tensor rates = rates_at(points.row(i));
        for (Index c = 0; c < width; ++c) {
          parameter_gradient(rates, seeds_.row(c), features.col(i * width + c));
        }
      }
    });
  }

  void feature_slopes(VectorIn z, MatrixIn directions, MatrixOut features) override {
    network_.differentiate([&] {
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
    });
  }

  std::unique_ptr<Pass> make_pass() override { return make_autograd_pass(network_); }

 private:
  /// f and df/dz at one point, with their graphs. The point is repeated d times, so that one
  /// backward pass gives the whole Jacobian: row k comes from output k of copy k.
  struct Expansion {
    Vector z;
    at::Tensor rates, jacobian;
    Matrix jacobian_values;
  };

  at::Tensor rates_at(MatrixIn points) {
    return network_.consume(to_tensor(points, network_.dtype()));
  }

  void expand_at(VectorIn z) {
    if (expansion_.z.size() > 0 && expansion_.z == z && network_.edited_constant() == nullptr)
      return;
    const Index d = network_.outputs();
    const at::Tensor copies =
        to_tensor(z.transpose().replicate(d, 1), network_.dtype()).requires_grad_();
    const at::Tensor rates = network_.forward(copies);
    const at::Tensor identity = to_tensor(Matrix::Identity(d, d), rates.scalar_type());
    const at::Tensor jacobian = gradient_in(copies, rates, identity, true);
    expansion_ = {z, rates, jacobian, to_matrix(jacobian)};
  }

  void parameter_gradient(const at::Tensor& outputs, MatrixIn weights, VectorOut gradient) {
    gradient.setZero();
    add_parameter_gradient(network_, outputs, weights, gradient);
  }

  Network& network_;
  Matrix seeds_;  ///< r x d: the outputs in each feature column
  Expansion expansion_;
};

}  // namespace

std::unique_ptr<Derivatives> Network::make_autograd_engine(const Sparsity& sparsity) {
  return std::make_unique<AutogradEngine>(*this, sparsity);
}

}  // namespace flexplore::detail
