#include "explorer/refit.hpp"

#include <cmath>
#include <utility>

#include "minimizer/minimize.hpp"
#include "model/state.hpp"

namespace flexplore::detail {
namespace {

/// Residuals below this share of the rates' squares tell no two timings apart.
constexpr double kLeastResidual = 1e-12;
/// A larger model could bend to the few transitions, so it only takes the first, damped steps.
constexpr int kSmallModel = 30;
constexpr int kIterationsIfSmall = 60;
constexpr int kIterationsIfLarge = 3;

/// The geometric mean of the outputs' squared residuals, whose minimum is the likeliest fit.
class TransitionFit final : public LeastSquaresProblem {
 public:
  TransitionFit(Dynamics& dynamics, MatrixIn points, MatrixIn rates)
      : dynamics_(dynamics),
        points_(points),
        rates_(rates),
        errors_(rates),
        sizes_(rates.colwise().squaredNorm().array() + 1e-200) {}

  double loss(VectorIn theta) override {
    Model model = dynamics_.model();
    if (!try_parameters(model, theta)) return HUGE_VAL;
    dynamics_.predict(points_, errors_);
    errors_ -= rates_;
    squares_ = errors_.colwise().squaredNorm().transpose() + kLeastResidual * sizes_;
    loss_ = std::exp(squares_.cwiseQuotient(sizes_).array().log().mean());
    return std::isfinite(loss_) ? loss_ : HUGE_VAL;
  }

  void gradient(Vector& gradient) override { sum_rows(gradient, nullptr); }
  void normal_equations(Vector& gradient, Matrix& curvature) override {
    curvature.setZero(dynamics_.model().parameter_count(), dynamics_.model().parameter_count());
    sum_rows(gradient, &curvature);
  }

 private:
  void sum_rows(Vector& gradient, Matrix* curvature) {
    const int width = dynamics_.feature_width();
    Matrix features(dynamics_.model().parameter_count(), points_.rows() * width);
    dynamics_.features(points_, features);
    features = features.array().isFinite().select(features, 0);
    gradient.setZero(features.rows());
    for (const Sparsity::Block& block : dynamics_.sparsity().blocks) {
      for (int c = 0; c < std::ssize(block.outputs); ++c) {
        const int k = block.outputs[c];
        const double weight = 2 * loss_ / (squares_[k] * static_cast<double>(squares_.size()));
        const Matrix rows = features(block.parameters, Eigen::seqN(c, points_.rows(), width));
        gradient(block.parameters) += weight * rows.lazyProduct(errors_.col(k));
        if (curvature == nullptr) continue;
        Matrix product = Matrix::Zero(rows.rows(), rows.rows());
        product.selfadjointView<Eigen::Lower>().rankUpdate(rows, weight);
        (*curvature)(block.parameters, block.parameters) += product;
      }
    }
  }

  Dynamics& dynamics_;
  Matrix points_, rates_, errors_;
  Vector sizes_, squares_;
  double loss_ = 0;
};

}  // namespace

Refit refit(Dynamics dynamics, MatrixIn points, MatrixIn rates, const std::vector<Vector>& starts) {
  TransitionFit problem(dynamics, points, rates);
  Refit result{dynamics.integrator(), dynamics.pairing().delay, starts[0], HUGE_VAL};
  double best = HUGE_VAL;
  for (const Vector& start : starts) {
    if (const double loss = problem.loss(start); loss < best) {
      best = loss;
      result.theta = start;
    }
  }
  if (best == HUGE_VAL) return result;
  const bool small = result.theta.size() <= kSmallModel;
  minimize(problem, result.theta, {.iterations = small ? kIterationsIfSmall : kIterationsIfLarge});
  result.misfit = static_cast<double>(rates.cols()) * std::log(problem.loss(result.theta));
  return result;
}

}  // namespace flexplore::detail
