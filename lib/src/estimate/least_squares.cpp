#include "estimate/least_squares.hpp"

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>
#include <deque>
#include <utility>
#include <vector>

#include "estimate/solver.hpp"

namespace flexplore::detail {
namespace {

constexpr int kCheapStepsPerIteration = 5;
constexpr std::size_t kRememberedSteps = 20;
constexpr int kTries = 30;
constexpr int kPatience = 3;
constexpr double kLeastDamping = 1e-12;

/// Says when several steps in a row have gained next to nothing.
class Stall {
 public:
  explicit Stall(double tolerance) : tolerance_(tolerance) {}

  bool after(double old_loss, double new_loss) {
    count_ = old_loss - new_loss > tolerance_ * old_loss + 1e-24 ? 0 : count_ + 1;
    return count_ >= kPatience;
  }

 private:
  double tolerance_;
  int count_ = 0;
};

Vector within_bounds(const Vector& values, const MinimizeOptions& options) {
  if (options.lowest.size() == 0) return values;
  return values.cwiseMax(options.lowest).cwiseMin(options.highest);
}

/// Takes the values that press against their bounds out of the gradient, and out of the curvature.
void hold_at_bounds(const Vector& values, const MinimizeOptions& options, Vector& gradient,
                    Matrix* curvature = nullptr) {
  for (Eigen::Index i = 0; i < options.lowest.size(); ++i) {
    if (values[i] != (gradient[i] > 0 ? options.lowest[i] : options.highest[i])) continue;
    gradient[i] = 0;
    if (curvature == nullptr) continue;
    curvature->row(i).head(i).setZero();
    curvature->col(i).tail(values.size() - i - 1).setZero();
  }
}

/// The damping is the same for all values in their sizes, which keeps a network's weights small, or
/// in proportion to each one's curvature, which does not depend on their units.
enum class Damping : std::uint8_t { equal, scaled };

/// A problem whose normal equations are solved whole, and which never pauses.
class DenseObjective final : public Objective {
 public:
  DenseObjective(LeastSquaresProblem& problem, Vector& values, Damping kind,
                 const MinimizeOptions& options)
      : problem_(problem),
        values_(values),
        kind_(kind),
        options_(options),
        loss_(problem.loss(values)) {}

  [[nodiscard]] double loss() const { return loss_; }

  bool linearize(double& /*budget*/) override {
    problem_.normal_equations(gradient_, curvature_);
    hold_at_bounds(values_, options_, gradient_, &curvature_);
    weights_ = curvature_.diagonal();
    if (kind_ == Damping::equal) {
      Vector units = Vector::Ones(values_.size());  // squared
      const Vector& sizes = options_.sizes;
      if (sizes.size() > 0) units = (sizes.array() > 1e-100).select(sizes.cwiseAbs2(), 1);
      weights_ = weights_.cwiseProduct(units).mean() / units.array();
    }
    weights_ = weights_.cwiseMax(1e-200);
    is_retry_ = false;
    return true;
  }

  Verdict propose(double damping, double& /*budget*/) override {
    const bool retried = std::exchange(is_retry_, true);
    const double promised = promise(damping), least = options_.tolerance * loss_;
    if (promised == HUGE_VAL) return Verdict::bad;
    trial_ = within_bounds(values_ - step_, options_);
    // Either longer steps have failed, or not even an undamped one would gain anything.
    return promised < least / kPatience && (retried || promise(kLeastDamping) < least)
               ? Verdict::converged
               : Verdict::good;
  }

  Verdict evaluate(double& /*budget*/) override {
    const double lower = problem_.loss(trial_);
    if (!(lower < loss_)) return Verdict::bad;
    values_ = trial_;
    loss_ = lower;
    return Verdict::good;
  }

 private:
  /// What a step with this damping promises to gain, if there is such a step.
  double promise(double damping) {
    Matrix damped = curvature_;
    damped.diagonal() += damping * weights_;
    const Eigen::LLT<Eigen::Ref<Matrix>> factor(damped);
    if (factor.info() != Eigen::Success) return HUGE_VAL;
    step_ = factor.solve(gradient_);
    return (step_.dot(gradient_) + damping * step_.dot(weights_.cwiseProduct(step_))) / 2;
  }

  LeastSquaresProblem& problem_;
  Vector& values_;
  Damping kind_;
  const MinimizeOptions& options_;
  double loss_;
  bool is_retry_ = false;
  Vector gradient_, weights_, step_, trial_;
  Matrix curvature_;
};

bool levenberg_marquardt(LeastSquaresProblem& problem, Vector& values, Damping kind,
                         int& iterations, const MinimizeOptions& options) {
  DenseObjective objective(problem, values, kind, options);
  Solver solver(
      {.first = 1e-2, .least = kLeastDamping, .most = 1e8, .fall = 5, .rise = 4, .tries = kTries});
  for (Stall stall(options.tolerance); iterations > 0; --iterations) {
    const double before = objective.loss();
    if (solver.iterate(objective) != Solver::Status::improved) return true;
    if (options.progress) options.progress(objective.loss());
    if (stall.after(before, objective.loss())) return true;
  }
  return false;
}

struct Pair {
  Vector step, change;
  double product;
  double weight = 0;
};

/// The two-loop recursion.
Vector descent(std::deque<Pair>& history, const Vector& gradient) {
  Vector direction = -gradient;
  if (history.empty()) return direction * (0.1 / std::max(gradient.norm(), 1e-200));
  for (auto pair = history.rbegin(); pair != history.rend(); ++pair) {
    pair->weight = pair->step.dot(direction) / pair->product;
    direction -= pair->weight * pair->change;
  }
  direction *= history.back().product / history.back().change.squaredNorm();
  for (const Pair& pair : history) {
    direction += (pair.weight - pair.change.dot(direction) / pair.product) * pair.step;
  }
  return direction;
}

bool lbfgs(LeastSquaresProblem& problem, Vector& values, int iterations,
           const MinimizeOptions& options) {
  double loss = problem.loss(values);
  Vector gradient, next;
  problem.gradient(gradient);
  hold_at_bounds(values, options, gradient);
  std::deque<Pair> history;
  for (Stall stall(options.tolerance); iterations > 0; --iterations) {
    Vector step = descent(history, gradient);
    Vector trial = within_bounds(values + step, options);
    double lower = problem.loss(trial);
    int tries = 0;
    for (; tries < kTries && !(lower < loss + 1e-4 * std::min(0.0, gradient.dot(trial - values)));
         ++tries) {
      step /= 3;
      trial = within_bounds(values + step, options);
      lower = problem.loss(trial);
    }
    if (tries == kTries) {
      if (history.empty()) return true;
      history.clear();
      continue;
    }
    step = trial - values;
    values = trial;
    problem.gradient(next);
    hold_at_bounds(values, options, next);
    const double product = step.dot(next - gradient);
    if (product > 0) history.push_back({step, next - gradient, product});
    if (history.size() > kRememberedSteps) history.pop_front();
    gradient = next;
    if (options.progress) options.progress(lower);
    if (stall.after(std::exchange(loss, lower), lower)) return true;
  }
  return false;
}

}  // namespace

bool minimize(LeastSquaresProblem& problem, Vector& values, const MinimizeOptions& options) {
  std::vector<double> losses;
  MinimizeOptions watched = options;
  watched.progress = [&](double loss) {
    losses.push_back(loss);
    if (options.progress) options.progress(loss);
  };
  int iterations = options.iterations;
  const bool stalled =
      values.size() > options.dense_limit
          ? lbfgs(problem, values, kCheapStepsPerIteration * iterations, watched)
          : levenberg_marquardt(problem, values, Damping::equal, iterations, watched) &&
                levenberg_marquardt(problem, values, Damping::scaled, iterations, watched);
  const std::size_t half = losses.size() / 2;
  return stalled ||
         (half > kPatience && losses[half] - losses.back() < options.settled * losses[half]);
}

}  // namespace flexplore::detail
