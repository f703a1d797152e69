#include "explorer/refit.hpp"

#include <cmath>
#include <utility>

#include "estimate/least_squares.hpp"
#include "model/roles.hpp"
#include "model/state.hpp"

namespace flexplore::detail {
namespace {

/// Residuals below this share of the rates' squares tell no two timings apart.
constexpr double kLeastResidual = 1e-12;
/// From each start. It bounds the time that a stiff model takes.
constexpr double kMostWork = 3e6;
constexpr double kEnough = 1.05;
/// A later start must lower the misfit by this much to count as another minimum.
constexpr double kLeastGain = 1e-2;
/// A larger model could bend to the few transitions, so it only takes the first, damped steps.
constexpr int kSmallModel = 30;
constexpr int kIterationsIfSmall = 60;
constexpr int kIterationsIfLarge = 3;

/// A mean of the outputs' squared residuals, each over its rates' squares. The geometric mean gives
/// the likeliest fit, but from afar it would settle for matching one output.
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
    work += static_cast<double>(points_.rows()) * dynamics_.effort();
    errors_ -= rates_;
    squares_ = errors_.colwise().squaredNorm().transpose() + kLeastResidual * sizes_;
    const auto shares = squares_.array() / sizes_.array();
    loss_ = geometric ? std::exp(shares.log().mean()) : shares.mean();
    return std::isfinite(loss_) ? loss_ : HUGE_VAL;
  }

  void gradient(Vector& gradient) override { sum_rows(gradient, nullptr); }
  void normal_equations(Vector& gradient, Matrix& curvature) override {
    curvature.setZero(dynamics_.model().parameter_count(), dynamics_.model().parameter_count());
    sum_rows(gradient, &curvature);
  }

  bool geometric = false;
  double work = 0;  ///< the evaluations of f in all calls of loss

 private:
  void sum_rows(Vector& gradient, Matrix* curvature) {
    const int width = dynamics_.feature_width();
    Matrix features(dynamics_.model().parameter_count(), points_.rows() * width);
    dynamics_.features(points_, features);
    features = features.array().isFinite().select(features, 0);
    gradient.setZero(features.rows());
    for (const Sparsity::Block& block : dynamics_.sparsity().blocks) {
      const int size = static_cast<int>(block.parameters.size());
      Matrix rows(size, points_.rows());  // one output's gradient at each point
      Matrix product = Matrix::Zero(size, curvature != nullptr ? size : 0);
      for (int c = 0; c < std::ssize(block.outputs); ++c) {
        const int k = block.outputs[c];
        const double weight = (geometric ? loss_ / squares_[k] : 1 / sizes_[k]) * 2 /
                              static_cast<double>(sizes_.size());
        for (int j = 0; j < size; ++j) {
          const int i = block.parameters[j];
          for (Eigen::Index t = 0; t < rows.cols(); ++t) rows(j, t) = features(i, t * width + c);
          gradient[i] += weight * rows.row(j).dot(errors_.col(k));
        }
        if (curvature != nullptr) product.selfadjointView<Eigen::Lower>().rankUpdate(rows, weight);
      }
      for (int j = 0; j < product.cols(); ++j) {
        for (int l = j; l < size; ++l)
          (*curvature)(block.parameters[l], block.parameters[j]) = product(l, j);
      }
    }
  }

  Dynamics& dynamics_;
  Matrix points_, rates_, errors_;
  Vector sizes_, squares_;
  double loss_ = 0;
};

}  // namespace

Refit score(Dynamics dynamics, MatrixIn points, MatrixIn rates, const Vector& theta) {
  TransitionFit problem(dynamics, points, rates);
  problem.geometric = true;
  return {dynamics.integrator(), dynamics.delay_line().delay, theta,
          static_cast<double>(rates.cols()) * std::log(problem.loss(theta))};
}

Refit refit(Dynamics dynamics, MatrixIn points, MatrixIn rates, const std::vector<Vector>& starts) {
  TransitionFit problem(dynamics, points, rates);
  Refit result{dynamics.integrator(), dynamics.delay_line().delay, starts[0], HUGE_VAL};
  const int iterations = starts[0].size() <= kSmallModel ? kIterationsIfSmall : kIterationsIfLarge;
  for (Vector theta : starts) {
    problem.geometric = false;
    if (problem.loss(theta) == HUGE_VAL) continue;
    problem.work = 0;
    const auto is_done = [&](double loss) { return loss <= kEnough * kLeastResidual; };
    const MinimizeOptions options{
        .iterations = iterations,
        .sizes = physical_sizes(dynamics.model(), theta),
        .stop = [&](double loss) { return is_done(loss) || problem.work > kMostWork; }};
    for (const bool geometric : {false, true}) {
      problem.geometric = geometric;
      minimize(problem, theta, options);
    }
    const double loss = problem.loss(theta);
    if (const double misfit = static_cast<double>(rates.cols()) * std::log(loss);
        misfit < result.misfit - kLeastGain) {
      result.theta = theta;
      result.misfit = misfit;
      result.finished = problem.work <= kMostWork;
    }
    if (is_done(loss)) break;
  }
  return result;
}

}  // namespace flexplore::detail
