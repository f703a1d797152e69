// A pass on the autograd engine: a batch, with its graph kept.

#include "torch/autograd.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

class AutogradPass final : public Pass {
 public:
  explicit AutogradPass(Network& network) : network_(network) {}

  /// The time is nearly all dispatch, so a wide batch costs little more than one point.
  [[nodiscard]] int capacity() const override { return 256; }

  void evaluate(MatrixIn points, MatrixOut rates) override {
    network_.differentiate([&] {
      points_ = to_tensor(points, network_.dtype()).requires_grad_();
      rates_ = network_.forward(points_);
      rates = to_matrix(rates_);
    });
  }

  void push(MatrixIn directions, MatrixOut slopes) override {
    network_.differentiate([&] {
      // J'w is linear in w, so its gradient in w gives J times the direction.
      directions_ = to_tensor(directions, network_.dtype());
      const at::Tensor weights = at::ones_like(rates_).requires_grad_();
      const at::Tensor pulled = gradient_in(points_, rates_, weights, true);
      slopes = to_matrix(gradient_in(weights, pulled, directions_, false));
    });
  }

  void pull(MatrixIn seeds, MatrixOut pulled, MatrixOut gradients) override {
    network_.differentiate(
        [&] { pull_sums(seeded(seeds), pulled, gradients, gradients.cols() == 1); });
  }

  void pull_slopes(MatrixIn seeds, MatrixIn seed_slopes, Pair pulled, Pair gradients) override {
    network_.differentiate([&] {
      const at::Tensor sums = seeded(seeds);
      pull_sums(sums, pulled.value, gradients.value, false);
      const at::Tensor along = gradient_in(points_, sums, at::ones_like(sums), true) * directions_;
      pull_sums(along.sum(1, true) + seeded(seed_slopes), pulled.slope, gradients.slope, false);
    });
  }

 private:
  /// seed'f at each point: [N, 1].
  [[nodiscard]] at::Tensor seeded(MatrixIn seeds) const {
    return (rates_ * to_tensor(seeds, rates_.scalar_type())).sum(1, true);
  }

  void pull_sums(const at::Tensor& sums, MatrixOut& pulled, MatrixOut& gradients,
                 bool summed) const {
    const Index rows = sums.size(0);
    if (pulled.cols() > 0) {
      const at::Tensor whole = gradient_in(points_, sums, at::ones_like(sums), false);
      pulled = to_matrix(whole).leftCols(pulled.cols());
    }
    if (summed) {
      add_parameter_gradient(network_, sums, Vector::Ones(rows), gradients.col(0));
    } else if (gradients.rows() + 1 >= gradients.cols() || !add_by_parameter(sums, gradients)) {
      for (Index i = 0; i < gradients.cols(); ++i) {
        add_parameter_gradient(network_, sums, Vector::Unit(rows, i), gradients.col(i));
      }
    }
  }

  /// The same trick as in push takes one backward pass for each parameter, not for each point.
  /// Returns false, and adds nothing, if some operator lacks the further derivative,
  /// whether it says so or not.
  bool add_by_parameter(const at::Tensor& sums, MatrixOut& gradients) const {
    if (!sums.requires_grad()) return true;
    Matrix found = Matrix::Zero(gradients.rows(), sums.size(0));
    Vector total = Vector::Zero(gradients.rows());
    try {
      const at::Tensor weights = at::ones_like(sums).requires_grad_();
      const auto parts =
          torch::autograd::grad({sums}, leaves_of(network_), {weights}, true, true, true);
      for (std::size_t i = 0; i < parts.size(); ++i) {
        if (!parts[i].defined()) continue;
        const at::Tensor flat = parts[i].reshape({-1, 1});
        total.segment(network_.trainable()[i].offset, flat.size(0)) += to_matrix(flat);
        for (Index j = 0; j < flat.size(0); ++j) {
          const at::Tensor unit = to_tensor(Vector::Unit(flat.size(0), j), flat.scalar_type());
          found.row(network_.trainable()[i].offset + j) +=
              to_matrix(gradient_in(weights, flat, unit, false)).transpose();
        }
      }
    } catch (const std::exception&) {
      return false;
    }
    const Vector missing = (total - found.rowwise().sum()).cwiseAbs();
    if ((missing.array() > 1e-4 * found.cwiseAbs().rowwise().sum().array()).any()) return false;
    gradients += found.leftCols(gradients.cols());
    return true;
  }

  Network& network_;
  at::Tensor points_, rates_, directions_;
};

}  // namespace

std::unique_ptr<Pass> make_autograd_pass(Network& network) {
  return std::make_unique<AutogradPass>(network);
}

}  // namespace flexplore::detail
