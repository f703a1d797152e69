// A pass on the autograd engine: a batch, with its graph kept.

#include "model/autograd.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

class AutogradPass final : public Pass {
 public:
  explicit AutogradPass(Source& source) : source_(source), backend_(source.backend()) {}

  /// The time is nearly all dispatch, so a wide batch costs little more than one point.
  [[nodiscard]] int capacity() const override { return 256; }

  void evaluate(MatrixIn points, MatrixOut rates) override {
    source_.watch([&] {
      rows_ = points.rows(), columns_ = points.cols();
      points_ = source_.input_for(points, true);
      rates_ = source_.run(points_, true);
      rates = rows_of(rates_, rows_, source_.outputs());
    });
  }

  void push(MatrixIn directions, MatrixOut slopes) override {
    source_.watch([&] {
      // J'w is linear in w, so its gradient in w gives J times the direction.
      directions_ = directions;
      const Index d = source_.outputs();
      const Handle weights = shaped_like(backend_, rates_, Matrix::Ones(rows_, d), true);
      const Handle pulled = backend_.gradients({rates_}, {weights}, {points_}, true)[0];
      slopes =
          rows_of(gradients_of(backend_, {{pulled, directions_}}, {weights}, false)[0], rows_, d);
    });
  }

  void pull(MatrixIn seeds, MatrixOut pulled, MatrixOut gradients) override {
    source_.watch([&] { pull_sum({{rates_, seeds}}, pulled, gradients, gradients.cols() == 1); });
  }

  void pull_slopes(MatrixIn seeds, MatrixIn seed_slopes, Pair pulled, Pair gradients) override {
    source_.watch([&] {
      const WeightedSum sum{{rates_, seeds}};
      pull_sum(sum, pulled.value, gradients.value, false);
      const Handle slopes = gradients_of(backend_, sum, {points_}, true)[0];
      pull_sum({{slopes, directions_}, {rates_, seed_slopes}}, pulled.slope, gradients.slope,
               false);
    });
  }

 private:
  /// Each point has a row in every term.
  void pull_sum(WeightedSum sum, MatrixOut& pulled, MatrixOut& gradients, bool summed) const {
    std::erase_if(sum, [](const Weighted& term) { return !term.tensor; });
    if (pulled.cols() > 0) {
      const Handle whole = gradients_of(backend_, sum, {points_}, false)[0];
      pulled = rows_of(whole, rows_, columns_).leftCols(pulled.cols());
    }
    if (summed) {
      add_parameter_gradient(source_, sum, gradients.col(0));
    } else if (gradients.rows() + 1 >= gradients.cols() || !add_by_parameter(sum, gradients)) {
      WeightedSum one = sum;
      for (Index i = 0; i < gradients.cols(); ++i) {
        for (std::size_t t = 0; t < sum.size(); ++t) {
          one[t].weights.setZero();
          one[t].weights.row(i) = sum[t].weights.row(i);
        }
        add_parameter_gradient(source_, one, gradients.col(i));
      }
    }
  }

  /// The same trick as in push takes one backward pass for each parameter, not for each point.
  /// Returns false, and adds nothing, if some operator lacks the further derivative,
  /// whether it says so or not.
  bool add_by_parameter(const WeightedSum& sum, MatrixOut& gradients) const {
    Matrix found = Matrix::Zero(gradients.rows(), rows_);
    Vector total = Vector::Zero(gradients.rows());
    try {
      Handles outputs, weights;
      for (const Weighted& term : sum) {
        outputs.push_back(term.tensor);
        weights.push_back(shaped_like(backend_, term.tensor, term.weights, true));
      }
      const Handles parts = backend_.gradients(outputs, weights, parameter_handles(backend_), true);
      for (std::size_t i = 0; i < parts.size(); ++i) {
        if (!parts[i]) continue;
        const Source::Tensor& tensor = source_.tensors()[i];
        Vector values(tensor.size);
        parts[i]->read(values.data());
        total.segment(tensor.offset, tensor.size) += values;
        for (Index j = 0; j < tensor.size; ++j) {
          const Handles slopes =
              gradients_of(backend_, {{parts[i], Vector::Unit(tensor.size, j)}}, weights, false);
          for (std::size_t t = 0; t < sum.size(); ++t) {
            const Matrix& given = sum[t].weights;
            found.row(tensor.offset + j) +=
                rows_of(slopes[t], rows_, given.cols()).cwiseProduct(given).rowwise().sum();
          }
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

  Source& source_;
  Backend& backend_;
  Index rows_ = 0, columns_ = 0;
  Handle points_, rates_;
  Matrix directions_;
};

}  // namespace

std::unique_ptr<Pass> make_autograd_pass(Source& source) {
  return std::make_unique<AutogradPass>(source);
}

}  // namespace flexplore::detail
