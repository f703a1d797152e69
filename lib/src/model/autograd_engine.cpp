// The derivatives by PyTorch's autograd: the definition of the right answer. Nearly all of its
// time is dispatch, so it makes as few passes as it can.

#include "model/autograd.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

class AutogradEngine final : public Derivatives {
 public:
  AutogradEngine(Source& source, const Sparsity& sparsity)
      : source_(source), d_(source.outputs()), seeds_(Matrix::Zero(sparsity.width, d_)) {
    for (const Sparsity::Block& block : sparsity.blocks) {
      for (Index c = 0; c < std::ssize(block.outputs); ++c) seeds_(c, block.outputs[c]) = 1;
    }
  }

  void set_parameters(VectorIn /*theta*/) override { expansion_ = {}; }

  void predict(MatrixIn points, MatrixOut rates) override {
    source_.watch([&] { rates = rows_of(rates_at(points, false), points.rows(), d_); });
  }

  double loss_gradient(MatrixIn points, MatrixIn targets, VectorOut gradient,
                       VectorIn weights) override {
    return source_.watch([&] {
      const Handle rates = rates_at(points, true);
      const Matrix error = (rows_of(rates, points.rows(), d_) - targets) * weights.asDiagonal();
      const auto count = static_cast<double>(error.size());
      parameter_gradient(rates, error * (2 / count) * weights.asDiagonal(), gradient);
      return error.squaredNorm() / count;
    });
  }

  void slopes(VectorIn z, MatrixIn directions, VectorOut rate, MatrixOut slopes) override {
    source_.watch([&] {
      expand_at(z);
      rate = rows_of(expansion_.rates, 1, d_).transpose();
      slopes = expansion_.jacobian_values.lazyProduct(directions);
    });
  }

  void features(MatrixIn points, MatrixOut features) override {
    source_.watch([&] {
      const Index width = seeds_.rows();
      for (Index i = 0; i < points.rows(); ++i) {
        const Handle rates = rates_at(points.row(i), true);
        for (Index c = 0; c < width; ++c) {
          parameter_gradient(rates, seeds_.row(c), features.col(i * width + c));
        }
      }
    });
  }

  void feature_slopes(VectorIn z, MatrixIn directions, MatrixOut features) override {
    source_.watch([&] {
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

  std::unique_ptr<Pass> make_pass() override { return make_autograd_pass(source_); }

 private:
  /// f and df/dz at one point, with their graphs. The point is repeated d times, so that one
  /// backward pass gives the whole Jacobian: row k comes from output k of copy k.
  struct Expansion {
    Vector z;
    Handle rates, jacobian;
    Matrix jacobian_values;
  };

  Handle rates_at(MatrixIn points, bool gradients) {
    return source_.run(source_.input_for(points, false), gradients);
  }

  void expand_at(VectorIn z) {
    Backend& backend = source_.backend();
    if (expansion_.z.size() > 0 && expansion_.z == z && backend.edited_constant() == nullptr)
      return;
    const Handle copies = source_.input_for(z.transpose().replicate(d_, 1), true);
    const Handle rates = source_.run(copies, true);
    const Handle jacobian =
        gradients_of(backend, {{rates, Matrix::Identity(d_, d_)}}, {copies}, true)[0];
    expansion_ = {z, rates, jacobian, rows_of(jacobian, d_, z.size())};
  }

  void parameter_gradient(const Handle& outputs, Matrix weights, VectorOut gradient) {
    gradient.setZero();
    add_parameter_gradient(source_, {{outputs, std::move(weights)}}, gradient);
  }

  Source& source_;
  Index d_;
  Matrix seeds_;  ///< r x d: the outputs in each feature column
  Expansion expansion_;
};

}  // namespace

std::unique_ptr<Derivatives> Source::make_autograd_engine(const Sparsity& sparsity) {
  return std::make_unique<AutogradEngine>(*this, sparsity);
}

}  // namespace flexplore::detail
