#include "control/ilqr.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

namespace flexplore::detail {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
// Damping is relative: at 1, moving an input across its range costs as much as an average step.
constexpr double kLeastDamping = 1e-6;
constexpr double kMostDamping = 1e8;
constexpr int kStepLengths = 6;

}  // namespace

Ilqr::Ilqr(Dynamics dynamics, Cost cost, const ControlOptions& options)
    : dynamics_(std::move(dynamics)),
      cost_(std::move(cost)),
      d_(dynamics_.model().states()),
      m_(dynamics_.model().inputs()),
      horizon_(options.horizon),
      final_weight_(options.final_weight),
      tolerance_(options.tolerance),
      lower_(Vector::Map(options.input_min.data(), m_).replicate(1, horizon_)),
      upper_(Vector::Map(options.input_max.data(), m_).replicate(1, horizon_)),
      stiffness_(m_),
      trial_(idle_plan()),
      corrections_(Matrix::Zero(m_, horizon_)),
      box_(m_) {
  for (int i = 0; i < m_; ++i) {
    const double range = upper_(i, 0) - lower_(i, 0);
    stiffness_[i] = std::isnormal(range * range) ? 1 / (range * range) : 1;
    if (std::isfinite(range)) {
      // Both bounds move towards the idle input, which stays allowed.
      const double idle = trial_.inputs(i, 0);
      lower_.row(i).tail(horizon_ - 1).array() += options.reserve * (idle - lower_(i, 0));
      upper_.row(i).tail(horizon_ - 1).array() -= options.reserve * (upper_(i, 0) - idle);
    }
  }
  const Eigen::Index size = d_ + m_;
  jacobians_.resize(d_, size * horizon_);
  cost_gradients_.resize(size, horizon_ + 1);
  cost_hessians_.resize(size, size * (horizon_ + 1));
  z_.resize(size);
  other_state_.resize(d_);
  residuals_.resize(cost_.terms);
  shifted_.resize(cost_.terms);
  identity_.setIdentity(size, size);
  jacobian_.resize(cost_.terms, size);
  closed_loop_.setIdentity(size, d_);
}

Plan Ilqr::idle_plan() const {
  return {.states = Matrix::Zero(d_, horizon_ + 1),
          .inputs = lower_.cwiseMax(0).cwiseMin(upper_),
          .gains = Matrix::Zero(m_, Eigen::Index{d_} * horizon_)};
}

void Ilqr::follow(VectorIn x, Plan& plan) {
  roll_out(x, plan, 0);
  plan.states.swap(trial_.states);
  plan.inputs.swap(trial_.inputs);
  plan.cost = trial_.cost;
}

void Ilqr::improve(Plan& plan, int iterations) {
  plan.iterations = 0;
  plan.converged = plan.cost == 0;
  double damping = 0;
  bool moved = true;
  while (std::isfinite(plan.cost) && !plan.converged && plan.iterations < iterations) {
    ++plan.iterations;
    if (moved) linearize(plan);
    while (!sweep_back(plan, damping)) {
      damping = std::max(100 * damping, kLeastDamping);
      if (damping > kMostDamping) {
        plan.gains.setZero();
        return;
      }
    }
    if (-(slope_ + curvature_) <= tolerance_ * plan.cost) {
      // Heavy damping also makes the saving small, so it proves nothing.
      plan.converged = damping <= kLeastDamping;
      moved = false;
      damping = 0;
    } else if (moved = search_line(plan); moved) {
      damping = damping > 1e-3 ? damping / 5 : 0;
    } else {
      damping = std::clamp(10 * damping, 0.1, kMostDamping);
    }
  }
}

double Ilqr::step_cost(int t, const Vector& z, Vector& residuals) const {
  cost_.residuals(z.head(d_), z.tail(m_), residuals);
  if (t == horizon_) residuals *= std::sqrt(final_weight_);
  return residuals.squaredNorm();
}

/// Fills trial_. Once a prediction is not finite, the guide's own inputs are kept.
void Ilqr::roll_out(VectorIn x, const Plan& guide, double step_length) {
  auto state = z_.head(d_);
  auto input = z_.tail(m_);
  state = x;
  trial_.cost = 0;
  for (int t = 0; t < horizon_; ++t) {
    other_state_ = state - guide.states.col(t);
    input = guide.inputs.col(t) +
            guide.gains.middleCols(Eigen::Index{t} * d_, d_).lazyProduct(other_state_);
    if (step_length > 0) input += step_length * corrections_.col(t);
    if (!input.allFinite()) input = guide.inputs.col(t);
    input = input.cwiseMax(lower_.col(t)).cwiseMin(upper_.col(t));
    trial_.states.col(t) = state;
    trial_.inputs.col(t) = input;
    if (!state.allFinite()) continue;
    trial_.cost += step_cost(t, z_, residuals_);
    Eigen::Map<Matrix> point(z_.data(), 1, d_ + m_);
    dynamics_.advance(point, point.leftCols(d_));
  }
  trial_.states.col(horizon_) = state;
  input.setZero();
  trial_.cost += state.allFinite() ? step_cost(horizon_, z_, residuals_) : kInfinity;
  if (std::isnan(trial_.cost)) trial_.cost = kInfinity;
}

void Ilqr::linearize(const Plan& plan) {
  const Eigen::Index size = d_ + m_;
  for (int t = 0; t <= horizon_; ++t) {
    z_.head(d_) = plan.states.col(t);
    z_.tail(m_).setZero();
    if (t < horizon_) {
      z_.tail(m_) = plan.inputs.col(t);
      dynamics_.step_slopes(z_, identity_, other_state_, jacobians_.middleCols(t * size, size));
    }
    step_cost(t, z_, residuals_);
    for (Eigen::Index i = 0; i < size; ++i) {
      const double value = z_[i];
      z_[i] += 1e-8 * std::max(1.0, std::abs(value));
      step_cost(t, z_, shifted_);
      jacobian_.col(i) = (shifted_ - residuals_) / (z_[i] - value);
      z_[i] = value;
    }
    cost_gradients_.col(t) = 2 * jacobian_.transpose().lazyProduct(residuals_);
    cost_hessians_.middleCols(t * size, size) = 2 * jacobian_.transpose().lazyProduct(jacobian_);
  }
}

/// The Riccati recursion. Writes the corrections, the plan's gains and the expected change of cost.
bool Ilqr::sweep_back(Plan& plan, double damping) {
  const Eigen::Index size = d_ + m_;
  value_gradient_ = cost_gradients_.col(horizon_).head(d_);
  value_hessian_ = cost_hessians_.block(0, horizon_ * size, d_, d_);
  slope_ = curvature_ = 0;
  for (Eigen::Index t = horizon_ - 1; t >= 0; --t) {
    const auto dynamics = jacobians_.middleCols(t * size, size);
    product_ = dynamics.transpose().lazyProduct(value_hessian_);
    q_hessian_ = cost_hessians_.middleCols(t * size, size) + product_.lazyProduct(dynamics);
    q_gradient_ = cost_gradients_.col(t) + dynamics.transpose().lazyProduct(value_gradient_);

    damped_ = q_hessian_.bottomRightCorner(m_, m_);
    damped_.diagonal() += damping * plan.cost / horizon_ * stiffness_;
    room_below_ = lower_.col(t) - plan.inputs.col(t);
    room_above_ = upper_.col(t) - plan.inputs.col(t);
    auto correction = corrections_.col(t);
    if (!box_.solve(damped_, q_gradient_.tail(m_), room_below_, room_above_, correction)) {
      return false;
    }
    auto gains = plan.gains.middleCols(t * d_, d_);
    gains = -q_hessian_.bottomLeftCorner(m_, d_);
    for (int i = 0; i < d_; ++i) box_.solve_free(gains.col(i));

    // The value of x under this feedback, which holds whatever the damping and the bounds did.
    z_ = q_hessian_.rightCols(m_).lazyProduct(correction);
    slope_ += correction.dot(q_gradient_.tail(m_));
    curvature_ += correction.dot(z_.tail(m_)) / 2;
    q_gradient_ += z_;
    closed_loop_.bottomRows(m_) = gains;
    value_gradient_ = closed_loop_.transpose().lazyProduct(q_gradient_);
    product_ = q_hessian_.lazyProduct(closed_loop_);
    value_hessian_ = closed_loop_.transpose().lazyProduct(product_);
    value_hessian_.triangularView<Eigen::StrictlyUpper>() = value_hessian_.transpose();
  }
  return std::isfinite(slope_ + curvature_) && plan.gains.allFinite();
}

bool Ilqr::search_line(Plan& plan) {
  double length = 1;
  for (int attempt = 0; attempt < kStepLengths; ++attempt, length *= 0.4) {
    roll_out(plan.states.col(0), plan, length);
    if (trial_.cost < plan.cost + 1e-2 * length * (slope_ + length * curvature_)) {
      plan.states.swap(trial_.states);
      plan.inputs.swap(trial_.inputs);
      plan.cost = trial_.cost;
      return true;
    }
  }
  return false;
}

}  // namespace flexplore::detail
