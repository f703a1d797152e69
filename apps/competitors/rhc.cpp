#include <cmath>
#include <limits>

#include "competitors/competitors.hpp"
#include "competitors/dynamics.hpp"
#include "competitors/fourier_regression.hpp"

namespace flexplore::competitors {
namespace {

constexpr int kStarts = 4;
constexpr int kIterations = 50;
constexpr double kStep = 0.15;  // the most that an input moves in one iteration, roughly

class Rhc final : public swingup::Agent {
 public:
  Rhc(const swingup::Task& task, std::uint64_t seed, Engine engine)
      : task_(task),
        dynamics_(task, engine),
        generator_(seed, 33),
        regression_(dynamics_.encoded_size(), dynamics_.joints(), dynamics_.joints() == 1 ? 90 : 80,
                    generator_) {}

  Vector step(VectorIn x, const std::optional<swingup::Transition>& latest) override {
    dynamics_.remember(latest);
    if (!latest || latest->ends_episode) {
      regression_.fit(dynamics_.points(), dynamics_.targets());
      plan_episode(x);
      played_ = 0;
    }
    return plan_.col(played_++);
  }

  swingup::Pilot pilot() override {
    FourierRegression current = regression_;
    if (played_ > 1) current.fit(dynamics_.points(), dynamics_.targets());
    Matrix outer = Matrix::Zero(dynamics_.joints(), current.weights().cols() + 1);
    outer.leftCols(current.weights().cols()) = current.weights();
    return dynamics_.pilot(systems::Activation::sine, current.frequencies(), outer);
  }

 private:
  /// Projected gradient ascent with momentum, from several random plans.
  void plan_episode(VectorIn x) {
    double best = -std::numeric_limits<double>::infinity();
    for (int start = 0; start < kStarts; ++start) {
      Matrix plan = random_plan(task_.mechanism.inputs(), task_.episode, generator_);
      if (start == 0) plan_ = plan;
      if (dynamics_.count() == 0) return;  // the prior has nothing to plan with
      Matrix gradient = plan;
      Matrix direction = Matrix::Zero(plan.rows(), plan.cols());
      for (int iteration = 0; iteration < kIterations; ++iteration) {
        if (const double value = curiosity(x, plan, gradient); value > best) {
          best = value;
          plan_ = plan;
        }
        // Only the gradient's direction is of use: its size explodes along unstable motions.
        const double size = gradient.cwiseAbs().mean();
        if (!std::isnormal(size)) break;
        direction = 0.7 * direction + 0.3 * (gradient / size).cwiseMax(-2).cwiseMin(2);
        plan = (plan + kStep * direction).cwiseMax(-1).cwiseMin(1);
      }
    }
  }

  /// The predictive variance summed along the mean trajectory, less the squared distances beyond
  /// the end stops, and its gradient in the plan by the adjoint method.
  double curiosity(VectorIn start, const Matrix& plan, Matrix& gradient) const {
    const Eigen::Index d = start.size();
    const Eigen::Index size = d + plan.rows();
    // For each step, the slopes in z = (x, u) of the next state and, as the last row, of the value.
    std::vector<Matrix> slopes(plan.cols(), Matrix(d + 1, size));
    Vector z(size);
    Vector shifted(size);
    Vector encoded(dynamics_.encoded_size());
    Vector change(encoded.size());
    Vector effect(dynamics_.joints() + 1);
    z.head(d) = start;
    double value = 0;
    for (Eigen::Index t = 0; t < plan.cols(); ++t) {
      z.tail(plan.rows()) = plan.col(t);
      dynamics_.encode(z.head(d), plan.col(t), encoded);
      const FourierRegression::Prediction prediction = regression_.predict(encoded);
      for (Eigen::Index i = 0; i < size; ++i) {
        constexpr double kShift = 1e-6;
        shifted = z + kShift * Vector::Unit(size, i);
        dynamics_.encode(shifted.head(d), shifted.tail(plan.rows()), change);
        effect = prediction.slopes.lazyProduct(change - encoded) / kShift;
        // A step is linear in the state and the accelerations, so it moves slopes too.
        slopes[t].col(i) << Vector::Unit(size, i).head(d), effect.tail(1);
        dynamics_.advance(slopes[t].col(i).head(d), effect);
      }
      value += prediction.variance;
      for (int j = 0; j < dynamics_.joints(); ++j) {
        const double beyond = dynamics_.overshoot(z.head(d), j);
        value -= beyond * beyond;
        slopes[t](d, 2 * j) -= 2 * beyond;
      }
      dynamics_.advance(z.head(d), prediction.mean);
    }

    Vector adjoint = Vector::Unit(d + 1, d);
    for (Eigen::Index t = plan.cols() - 1; t >= 0; --t) {
      z = slopes[t].transpose().lazyProduct(adjoint);
      adjoint.head(d) = z.head(d);
      gradient.col(t) = z.tail(plan.rows());
    }
    return value;
  }

  const swingup::Task& task_;
  Dynamics dynamics_;
  Generator generator_;
  FourierRegression regression_;
  Matrix plan_;
  int played_ = 0;
};

}  // namespace

std::unique_ptr<swingup::Agent> make_rhc(const swingup::Task& task, std::uint64_t seed,
                                         Engine engine) {
  return std::make_unique<Rhc>(task, seed, engine);
}

}  // namespace flexplore::competitors
