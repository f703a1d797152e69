#include "fit/minimize.hpp"

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>
#include <deque>
#include <utility>

namespace flexplore::detail {
namespace {

using Progress = std::function<void(double loss)>;

constexpr int kDenseLimit = 300;
constexpr int kCheapStepsPerIteration = 5;
constexpr std::size_t kHistory = 20;
constexpr int kTries = 30;

/// Says when several steps in a row have gained next to nothing.
class Stall {
 public:
  bool after(double old_loss, double new_loss) {
    count_ = old_loss - new_loss > 1e-6 * old_loss + 1e-24 ? 0 : count_ + 1;
    return count_ >= 3;
  }

 private:
  int count_ = 0;
};

/// The damping is the same for all parameters, which keeps a network's weights small, or in
/// proportion to each one's curvature, which does not depend on their units.
enum class Damping : std::uint8_t { equal, scaled };

bool levenberg_marquardt(Simulation& simulation, Vector& theta, Damping kind, int& iterations,
                         const Progress& progress) {
  double loss = simulation.loss(theta), damping = 1e-2;
  Vector gradient, trial;
  Matrix curvature, damped;
  for (Stall stall; iterations > 0; --iterations) {
    simulation.normal_equations(gradient, curvature);
    Vector weights = curvature.diagonal();
    if (kind == Damping::equal) weights.setConstant(weights.mean());
    weights = weights.cwiseMax(1e-200);

    double lower = loss;
    for (int tries = 0; !(lower < loss); ++tries) {
      if (tries > 0) damping *= 4;
      if (tries == kTries || damping > 1e8) return true;
      damped = curvature;
      damped.diagonal() += damping * weights;
      const Eigen::LLT<Eigen::Ref<Matrix>> factor(damped);
      if (factor.info() != Eigen::Success) continue;
      trial = theta - factor.solve(gradient);
      lower = simulation.loss(trial);
    }
    damping = std::max(damping / 5, 1e-12);
    theta = trial;
    progress(lower);
    if (stall.after(std::exchange(loss, lower), lower)) return true;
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

bool lbfgs(Simulation& simulation, Vector& theta, int iterations, const Progress& progress) {
  double loss = simulation.loss(theta);
  Vector gradient, next;
  simulation.gradient(gradient);
  std::deque<Pair> history;
  for (Stall stall; iterations > 0; --iterations) {
    Vector step = descent(history, gradient);
    double lower = simulation.loss(theta + step);
    int tries = 0;
    for (; tries < kTries && !(lower < loss + 1e-4 * gradient.dot(step)); ++tries) {
      step /= 3;
      lower = simulation.loss(theta + step);
    }
    if (tries == kTries) {
      if (history.empty()) return true;
      history.clear();
      continue;
    }
    theta += step;
    simulation.gradient(next);
    const double product = step.dot(next - gradient);
    if (product > 0) history.push_back({step, next - gradient, product});
    if (history.size() > kHistory) history.pop_front();
    gradient = next;
    progress(lower);
    if (stall.after(std::exchange(loss, lower), lower)) return true;
  }
  return false;
}

}  // namespace

bool minimize(Simulation& simulation, Vector& theta, int iterations, const Progress& progress) {
  if (theta.size() > kDenseLimit) {
    return lbfgs(simulation, theta, kCheapStepsPerIteration * iterations, progress);
  }
  return levenberg_marquardt(simulation, theta, Damping::equal, iterations, progress) &&
         levenberg_marquardt(simulation, theta, Damping::scaled, iterations, progress);
}

}  // namespace flexplore::detail
