#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <vector>

#include "flexplore/model.hpp"
#include "flexplore/types.hpp"

namespace flexplore {

/// The cost of one step, as a sum of squares: |r(x, u)|^2. For x'Qx + u'Ru, the residuals r are
/// the square roots of Q and R times x and u.
struct Cost {
  int terms = 0;  ///< the size of r
  /// Writes r. It should be smooth: the controller differentiates it numerically.
  std::function<void(VectorIn x, VectorIn u, VectorOut r)> residuals{};
};

struct ControlOptions {
  double dt = 0;     ///< the time between two states, as when the model was learned
  int horizon = 50;  ///< H, in steps
  /// Each list is empty, or has one value for each input. Infinite values mean no limit.
  std::vector<double> input_min{};
  std::vector<double> input_max{};
  /// The share of each input's range that a plan leaves unused after its first step. A plan that
  /// needs the whole range has nothing left to correct an inexact model with.
  double reserve = 0;
  double final_weight = 1;  ///< multiplies the cost of the last state

  int iterations = 100;     ///< the most that a new plan takes, from each start
  int step_iterations = 5;  ///< the most that Controller::step spends on its previous plan
  /// A plan has converged when an iteration is expected to save less than this share of its cost.
  double tolerance = 1e-6;
  /// A new plan starts from no input, and from this many random inputs too. They get it away from
  /// a point with no slope, such as a pendulum that hangs at rest.
  int restarts = 4;
  std::uint64_t seed = 0;

  /// By default those of Model::timing, or else Euler and none.
  std::optional<Integrator> integrator{};
  /// In steps. Controller::step plans from where the inputs that it has returned will take x.
  std::optional<double> delay{};
};

struct Plan {
  Matrix states;  ///< d x (H + 1), as the model predicts them
  Matrix inputs;  ///< m x H, always finite and within the bounds
  /// m x (d H). With K the t-th block of d columns, the input for a state x near the plan is
  /// inputs.col(t) + K (x - states.col(t)), before the bounds.
  Matrix gains;
  double cost = 0;  ///< infinite if the model's prediction is not finite
  int iterations = 0;
  /// True at a local minimum. If false, this is only the best plan that was found.
  bool converged = false;
};

/// Iterative LQR with input bounds (Tassa, Mansard and Todorov, 2014). It minimises
///
///     |r(x_0, u_0)|^2 + ... + |r(x_H-1, u_H-1)|^2 + final_weight |r(x_H, 0)|^2
///
/// where the integrator gives x_t+1, with the weights that the model has at the time of the call.
///
///     for (...) x = rig.apply(controller.step(x));
class Controller {
 public:
  /// Throws BadInput for a bad option, contradictory bounds, or a cost without residuals.
  Controller(Model model, Cost cost, const ControlOptions& options);
  Controller(Controller&& other) noexcept;
  Controller& operator=(Controller&& other) noexcept;
  ~Controller();

  /// Makes a new plan from x, which is valid until the next plan or step. Throws BadInput for a
  /// wrong size or a value that is not finite, and then changes nothing.
  const Plan& plan(VectorIn x);

  /// Receding horizon: moves the previous step's plan on by one step, improves it from x, and
  /// returns its first input. The first step, and the first after plan() or reset(), makes a new
  /// plan. Throws as plan() does.
  const Vector& step(VectorIn x);
  /// Forgets the previous step. Call it when the state has jumped.
  void reset();

  /// The latest plan, which says whether the latest step converged.
  [[nodiscard]] const Plan& last_plan() const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace flexplore
