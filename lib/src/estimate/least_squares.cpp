#include "estimate/least_squares.hpp"

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>
#include <deque>
#include <utility>

namespace flexplore::detail {
namespace {

constexpr int kCheapStepsPerIteration = 5;
constexpr std::size_t kRememberedSteps = 20;
constexpr int kTries = 30;
constexpr int kPatience = 3;
constexpr double kNearDamping = 1e-6, kLeastDamping = 1e-12;

/// Says when several steps in a row have gained next to nothing.
class Stall {
 public:
  explicit Stall(double tolerance) : tolerance_(tolerance) {}

  bool after(double old_loss, double new_loss, int patience = kPatience) {
    count_ = old_loss - new_loss > tolerance_ * old_loss + 1e-24 ? 0 : count_ + 1;
    return count_ >= patience;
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

bool levenberg_marquardt(LeastSquaresProblem& problem, Vector& values, Damping kind,
                         int& iterations, const MinimizeOptions& options) {
  double loss = problem.loss(values), damping = options.near ? kNearDamping : 1e-2;
  Vector gradient, step, trial;
  Matrix curvature, damped;
  Vector units = Vector::Ones(values.size());  // squared
  if (options.sizes.size() > 0) {
    units = (options.sizes.array() > 1e-100).select(options.sizes.cwiseAbs2(), 1);
  }
  for (Stall stall(options.tolerance); iterations > 0; --iterations) {
    if (options.stop && options.stop(loss)) return true;
    problem.normal_equations(gradient, curvature);
    hold_at_bounds(values, options, gradient, &curvature);
    Vector weights = curvature.diagonal();
    if (kind == Damping::equal) weights = weights.cwiseProduct(units).mean() / units.array();
    weights = weights.cwiseMax(1e-200);

    // What a step with this damping promises to gain, if there is such a step.
    const auto promise = [&](double amount) {
      damped = curvature;
      damped.diagonal() += amount * weights;
      const Eigen::LLT<Eigen::Ref<Matrix>> factor(damped);
      if (factor.info() != Eigen::Success) return HUGE_VAL;
      step = factor.solve(gradient);
      return (step.dot(gradient) + amount * step.dot(weights.cwiseProduct(step))) / 2;
    };
    const double least = options.tolerance * loss;
    double lower = loss;
    for (int tries = 0; !(lower < loss); ++tries) {
      if (tries > 0) damping *= 4;
      if (tries == kTries || damping > 1e8) return true;
      const double promised = promise(damping);
      if (promised == HUGE_VAL) continue;
      trial = within_bounds(values - step, options);
      // Either longer steps have failed, or not even an undamped one would gain anything.
      if (promised < least / kPatience && (tries > 0 || promise(kLeastDamping) < least))
        return true;
      lower = problem.loss(trial);
    }
    damping = std::max(damping / 5, kLeastDamping);
    values = trial;
    if (options.progress) options.progress(lower);
    const bool undamped = options.near && kind == Damping::scaled && damping < kNearDamping;
    if (stall.after(std::exchange(loss, lower), lower, undamped ? 1 : kPatience)) return true;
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
    if (options.stop && options.stop(loss)) return true;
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
  int iterations = options.iterations;
  if (values.size() > options.dense_limit) {
    return lbfgs(problem, values, kCheapStepsPerIteration * iterations, options);
  }
  return (options.near ||
          levenberg_marquardt(problem, values, Damping::equal, iterations, options)) &&
         levenberg_marquardt(problem, values, Damping::scaled, iterations, options);
}

}  // namespace flexplore::detail
