#pragma once

#include "control/box_qp.hpp"
#include "flexplore/control.hpp"
#include "plant/dynamics.hpp"

namespace flexplore::detail {

/// Improves a plan by iterative LQR, with the Gauss-Newton Hessian of the cost.
class Ilqr {
 public:
  /// The options are valid, and both bounds have one value for each input.
  Ilqr(Dynamics dynamics, Cost cost, const ControlOptions& options);

  /// A plan of the right sizes, with no feedback and the allowed input that is nearest to zero.
  [[nodiscard]] Plan idle_plan() const;
  /// Replaces the plan by what its inputs and gains do from x.
  void follow(VectorIn x, Plan& plan);
  /// Iterates on a plan that follow() has made.
  void improve(Plan& plan, int iterations);

 private:
  double step_cost(int t, const Vector& z, Vector& residuals) const;
  void roll_out(VectorIn x, const Plan& guide, double step_length);
  void linearize(const Plan& plan);
  bool sweep_back(Plan& plan, double damping);
  bool search_line(Plan& plan);

  Dynamics dynamics_;
  Cost cost_;
  int d_, m_, horizon_;
  double final_weight_, tolerance_;
  Matrix lower_, upper_;  ///< m x H
  Vector stiffness_;      ///< for each input, one over the square of its range

  Plan trial_;
  Matrix corrections_;                ///< m x H, the change of each input at a full step
  double slope_ = 0, curvature_ = 0;  ///< a step of length a adds about a slope + a^2 curvature

  // Along the plan, in z = (x, u), one block for each step.
  Matrix jacobians_, cost_gradients_, cost_hessians_;

  BoxQp box_;
  Vector z_, other_state_, residuals_, shifted_, value_gradient_, q_gradient_, room_below_,
      room_above_;
  Matrix identity_, jacobian_, value_hessian_, q_hessian_, damped_, closed_loop_, product_;
};

}  // namespace flexplore::detail
