#include "model/differenced_engine.hpp"

#include <utility>

namespace flexplore::detail {
namespace {

using Eigen::Index;

/// For each row, the step along its direction that moves no entry by more than `share` of its size
/// plus one.
Vector difference_steps(MatrixIn points, MatrixIn directions, double share) {
  const Vector reach = (directions.array().abs() / (1 + points.array().abs())).rowwise().maxCoeff();
  return (reach.array() > 1e-200).select(share / reach.array(), 1);
}

class DifferencedPass final : public Pass {
 public:
  DifferencedPass(std::unique_ptr<Pass> exact, double share)
      : exact_(std::move(exact)), share_(share) {}

  [[nodiscard]] int capacity() const override { return exact_->capacity(); }

  void evaluate(MatrixIn points, MatrixOut rates) override {
    points_ = points;
    exact_->evaluate(points, rates);
  }

  void push(MatrixIn directions, MatrixOut slopes) override {
    directions_ = directions;
    slopes = slopes_at(points_, directions, slopes.cols());
  }

  void pull(MatrixIn seeds, MatrixOut pulled, MatrixOut gradients) override {
    pull_at(points_, seeds, pulled, gradients);
  }

  void pull_slopes(MatrixIn seeds, MatrixIn seed_slopes, Pair pulled, Pair gradients) override {
    Matrix all = Matrix::Zero(gradients.value.rows(), seeds.rows());
    pull_at(points_, seeds, pulled.value, all);
    gradients.value += all.leftCols(gradients.value.cols());
    pull_at(points_, seed_slopes, pulled.slope, gradients.slope);
    const Vector steps = difference_steps(points_, directions_, share_);
    Matrix part = pulled.slope;
    for (const double side : {-1, 1}) {
      pull_at(points_ + side * steps.asDiagonal() * directions_,
              (side / 2) * steps.cwiseInverse().asDiagonal() * seeds, part, gradients.slope);
      pulled.slope += part;
    }
  }

 private:
  Matrix slopes_at(MatrixIn points, MatrixIn directions, Index states) {
    const Vector steps = difference_steps(points, directions, share_);
    Matrix after(points.rows(), states);
    Matrix before = after;
    exact_->evaluate(points + steps.asDiagonal() * directions, after);
    exact_->evaluate(points - steps.asDiagonal() * directions, before);
    return (2 * steps).cwiseInverse().asDiagonal() * (after - before);
  }

  void pull_at(MatrixIn points, MatrixIn seeds, MatrixOut pulled, MatrixOut gradients) {
    for (Index k = 0; k < pulled.cols(); ++k) {
      Matrix along = Matrix::Zero(points.rows(), points.cols());
      along.col(k).setOnes();
      pulled.col(k) = slopes_at(points, along, seeds.cols()).cwiseProduct(seeds).rowwise().sum();
    }
    Matrix rates = seeds;
    exact_->evaluate(points, rates);
    exact_->pull(seeds, pulled.leftCols(0), gradients);
  }

  std::unique_ptr<Pass> exact_;
  double share_;
  Matrix points_, directions_;
};

class DifferencedEngine final : public Derivatives {
 public:
  DifferencedEngine(std::unique_ptr<Derivatives> exact, int width, double share)
      : exact_(std::move(exact)), width_(width), share_(share) {}

  void set_parameters(VectorIn theta) override { exact_->set_parameters(theta); }
  void predict(MatrixIn points, MatrixOut rates) override { exact_->predict(points, rates); }
  double loss_gradient(MatrixIn points, MatrixIn targets, VectorOut gradient,
                       VectorIn weights) override {
    return exact_->loss_gradient(points, targets, gradient, weights);
  }
  void features(MatrixIn points, MatrixOut features) override {
    exact_->features(points, features);
  }

  void slopes(VectorIn z, MatrixIn directions, VectorOut rate, MatrixOut slopes) override {
    differentiate(z, directions, rate, slopes, [&](MatrixIn point, MatrixOut out) {
      exact_->predict(point, Eigen::Map<Matrix>(out.data(), 1, out.size()));
    });
  }

  void feature_slopes(VectorIn z, MatrixIn directions, MatrixOut features) override {
    differentiate(z, directions, features.leftCols(width_),
                  features.rightCols(features.cols() - width_),
                  [&](MatrixIn point, MatrixOut out) { exact_->features(point, out); });
  }

  std::unique_ptr<Pass> make_pass() override {
    return std::make_unique<DifferencedPass>(exact_->make_pass(), share_);
  }

 private:
  template <class Function>
  void differentiate(VectorIn z, MatrixIn directions, MatrixOut value, MatrixOut slopes,
                     const Function& function) const {
    function(z.transpose(), value);
    Matrix after = value;
    Matrix before = value;
    for (Index j = 0; j < directions.cols(); ++j) {
      const double step = difference_steps(z.transpose(), directions.col(j).transpose(), share_)[0];
      function((z + step * directions.col(j)).transpose(), after);
      function((z - step * directions.col(j)).transpose(), before);
      slopes.middleCols(j * value.cols(), value.cols()) = (after - before) / (2 * step);
    }
  }

  std::unique_ptr<Derivatives> exact_;
  int width_;
  double share_;
};

}  // namespace

std::unique_ptr<Derivatives> make_differenced_engine(std::unique_ptr<Derivatives> exact, int width,
                                                     bool single_precision) {
  // About the cube root of the precision balances rounding against curvature.
  return std::make_unique<DifferencedEngine>(std::move(exact), width,
                                             single_precision ? 4e-3 : 1e-5);
}

}  // namespace flexplore::detail
