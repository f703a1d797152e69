#include "compiled/linearizers.hpp"

#include <algorithm>
#include <stdexcept>

#include "flexplore/generator.hpp"
#include "support/product.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

class PassLinearizer final : public Linearizer {
 public:
  PassLinearizer(std::unique_ptr<Pass> pass, const LinearizerSizes& sizes)
      : pass_(std::move(pass)),
        seeds_(pass_->capacity(), sizes.outputs),
        pulled_(pass_->capacity(), sizes.variables) {}

  void evaluate(MatrixIn points, MatrixOut rates) override {
    for (Index first = 0; first < points.rows(); first += seeds_.rows()) {
      const Index count = std::min(seeds_.rows(), points.rows() - first);
      pass_->evaluate(points.middleRows(first, count), rates.middleRows(first, count));
    }
  }

  void linearize(MatrixIn points, MatrixOut rates, MatrixOut slopes) override {
    const Index d = seeds_.cols(), n = slopes.rows() - pulled_.cols();
    for (Index first = 0; first < points.rows(); first += seeds_.rows()) {
      const Index count = std::min(seeds_.rows(), points.rows() - first);
      pass_->evaluate(points.middleRows(first, count), rates.middleRows(first, count));
      for (Index k = 0; k < d; ++k) {
        Eigen::Map<Matrix, 0, Eigen::OuterStride<>> gradients(
            &slopes(0, first * d + k), slopes.rows(), count,
            Eigen::OuterStride<>(d * slopes.outerStride()));
        gradients.topRows(n).setZero();
        seeds_.topRows(count).setZero().col(k).setOnes();
        pass_->pull(seeds_.topRows(count), pulled_.topRows(count), gradients.topRows(n));
        gradients.bottomRows(pulled_.cols()) = pulled_.topRows(count).transpose();
      }
    }
  }

 private:
  std::unique_ptr<Pass> pass_;
  Matrix seeds_, pulled_;
};

class LinearizedPass final : public Pass {
 public:
  LinearizedPass(std::unique_ptr<Linearizer> linearizer, const LinearizerSizes& sizes)
      : linearizer_(std::move(linearizer)),
        n_(sizes.parameters),
        points_(kLanes, sizes.inputs),
        rates_(kLanes, sizes.outputs),
        slopes_(Matrix::Zero(n_ + sizes.variables, kLanes * sizes.outputs)),
        sum_(slopes_.rows()) {}

  [[nodiscard]] int capacity() const override { return kLanes; }

  void evaluate(MatrixIn points, MatrixOut rates) override {
    points_.topRows(points.rows()) = points;
    linearizer_->evaluate(points, rates);
    has_slopes_ = false;
  }

  void push(MatrixIn directions, MatrixOut slopes) override {
    const Index variables = slopes_.rows() - n_;
    for (Index i = 0; i < slopes.rows(); ++i) {
      slopes.row(i) = directions.row(i).head(variables).lazyProduct(
          slopes_at(i, slopes.rows()).bottomRows(variables));
    }
  }

  void pull(MatrixIn seeds, MatrixOut pulled, MatrixOut gradients) override {
    const Index variables = std::min(slopes_.rows() - n_, pulled.cols());
    pulled.setZero();
    for (Index i = 0; i < seeds.rows(); ++i) {
      const MatrixOut slopes = slopes_at(i, seeds.rows());
      sum_.setZero();
      for (Index k = 0; k < seeds.cols(); ++k) {
        if (seeds(i, k) != 0) sum_ += seeds(i, k) * slopes.col(k);
      }
      gradients.col(gradients.cols() == 1 ? 0 : i) += sum_.head(n_);
      pulled.row(i).head(variables) = sum_.segment(n_, variables).transpose();
    }
  }

  void pull_slopes(MatrixIn /*seeds*/, MatrixIn /*seed_slopes*/, Pair /*pulled*/,
                   Pair /*gradients*/) override {
    throw std::logic_error("a linearizer has no second derivatives");
  }

 private:
  static constexpr int kLanes = 32;

  MatrixOut slopes_at(Index point, Index count) {
    const Index d = rates_.cols();
    if (!std::exchange(has_slopes_, true)) {
      linearizer_->linearize(points_.topRows(count), rates_.topRows(count),
                             slopes_.leftCols(count * d));
    }
    return slopes_.middleCols(point * d, d);
  }

  std::unique_ptr<Linearizer> linearizer_;
  Index n_;
  Matrix points_, rates_, slopes_;
  Vector sum_;
  bool has_slopes_ = false;
};

}  // namespace

std::unique_ptr<Linearizer> linearizer_of(std::unique_ptr<Pass> pass,
                                          const LinearizerSizes& sizes) {
  return std::make_unique<PassLinearizer>(std::move(pass), sizes);
}

std::unique_ptr<Linearizer> linearizer_of(Derivatives& engine, const LinearizerSizes& sizes) {
  std::unique_ptr<Linearizer> own = engine.make_linearizer();
  return own ? std::move(own) : linearizer_of(engine.make_pass(), sizes);
}

std::unique_ptr<Pass> pass_of(std::unique_ptr<Linearizer> linearizer,
                              const LinearizerSizes& sizes) {
  return std::make_unique<LinearizedPass>(std::move(linearizer), sizes);
}

bool agree(Linearizer& tried, Linearizer& reference, const LinearizerSizes& sizes) {
  // Half of the digits may go to rounding, since the sums are taken in another order.
  constexpr double kTolerance = 1e-8;
  // They fill a vector and leave one over.
  constexpr Index kPoints = 5;
  Generator generator(0);
  const Matrix points =
      Matrix::NullaryExpr(kPoints, sizes.inputs, [&] { return generator.uniform(0.1, 0.9); });
  const auto results_of = [&](Linearizer& linearizer) {
    Matrix alone(kPoints, sizes.outputs), rates = alone;
    Matrix slopes = Matrix::Zero(sizes.parameters + sizes.variables, kPoints * sizes.outputs);
    linearizer.evaluate(points, alone);
    linearizer.linearize(points, rates, slopes);
    Eigen::ArrayXXd all(2 + slopes.rows(), slopes.cols());
    all << alone.transpose().reshaped().transpose(), rates.transpose().reshaped().transpose(),
        slopes;
    return all;
  };
  const Eigen::ArrayXXd ours = results_of(tried), theirs = results_of(reference);
  const Eigen::ArrayXXd allowed = theirs.isFinite()
                                      .select(kTolerance * theirs.abs(), 0)
                                      .colwise()
                                      .maxCoeff()
                                      .replicate(ours.rows(), 1);
  return !((ours - theirs).abs() > allowed).any();
}

}  // namespace flexplore::detail
