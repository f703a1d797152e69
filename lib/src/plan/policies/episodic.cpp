// Plans an episode by projected gradient ascent on log det M, or for the purpose, then plays it
// open-loop.

#include <cmath>
#include <optional>

#include "plan/policies/policies.hpp"
#include "support/memory.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

class Episodic final : public Policy {
 public:
  Episodic(const policy::Episodic& options, const Parts& parts)
      : iterations_(options.iterations),
        dynamics_(parts.dynamics),
        history_(parts.history),
        information_(parts.information),
        limits_(parts.limits),
        law_(parts.law),
        d_(parts.model.states()),
        m_(parts.model.inputs()),
        r_(parts.dynamics.feature_width()),
        after_(parts.information),
        plan_(Matrix::Zero(m_, options.horizon)),
        trial_(plan_),
        gradient_(plan_),
        points_(options.horizon, d_ + m_),
        identity_(Matrix::Identity(d_ + m_, d_ + m_)),
        jacobian_(d_, d_ + m_),
        features_(parts.model.parameter_count(), (1 + d_ + m_) * r_),
        z_(d_ + m_),
        next_(d_),
        costate_(d_ + m_),
        pull_(d_ + m_) {
    if (parts.purpose == nullptr) return;
    purpose_.emplace(*parts.purpose);
    whitened_.resize(purpose_->dimension(), features_.cols());
  }

  void choose(const Context& context, VectorIn x, VectorOut u) override {
    const Index t = context.step % plan_.cols();
    if (t == 0) plan(context, x);
    u = plan_.col(t);
  }

  void serialize(Archive& archive) override { archive.numbers(plan_); }

 private:
  void plan(const Context& context, VectorIn x) {
    for (Index t = 0; t < trial_.cols(); ++t)
      limits_.draw_extreme(context.generator, trial_.col(t));
    plan_ = trial_;
    double best = 0;
    after_ = information_;
    const double before = purpose_ ? purpose_->aim(after_, context.step) : 0;
    for (int iteration = 0; iteration <= iterations_; ++iteration) {
      double gain = roll_out(x);
      if (!std::isfinite(gain)) return;
      if (purpose_) gain = purpose_->aim(after_, context.step) - before;
      if (gain > best) {
        best = gain;
        plan_ = trial_;
      }
      if (iteration == iterations_) return;
      differentiate();
      gradient_ = limits_.amplitude().asDiagonal() * gradient_;
      const double size = gradient_.norm() / std::sqrt(static_cast<double>(gradient_.size()));
      if (!(size > 0 && size < HUGE_VAL)) return;
      const double stride = 1 - static_cast<double>(iteration) / iterations_;
      trial_ += (stride / size) * (limits_.amplitude().asDiagonal() * gradient_);
    }
  }

  /// Brings the trial within the limits, and returns what its points would add to M.
  double roll_out(VectorIn x) {
    after_ = information_;
    z_ << x, history_.asked();
    double gain = 0;
    for (Index t = 0; t < trial_.cols(); ++t) {
      auto input = z_.tail(m_);
      limits_.confine(trial_.col(t));
      if (law_.adds()) {
        const Vector& wanted = law_.sum(static_cast<int>(t), z_, trial_.col(t));
        input += limits_.reach(input, wanted) * (wanted - input);
      } else {
        input += limits_.reach(input, trial_.col(t)) * (trial_.col(t) - input);
        trial_.col(t) = input;
      }
      points_.row(t) = z_.transpose();
      dynamics_.features(points_.middleRows(t, 1), features_.leftCols(r_));
      if (!GramInverse::can_take(features_.leftCols(r_))) return HUGE_VAL;
      gain += after_.add(features_.leftCols(r_));
      dynamics_.advance(points_.middleRows(t, 1), Eigen::Map<Matrix>(z_.data(), 1, d_));
    }
    return gain;
  }

  /// The gradient of that gain in the inputs, by the adjoint method.
  void differentiate() {
    costate_.setZero();
    const Matrix& columns = purpose_ ? whitened_ : features_;
    const Eigen::Map<const Matrix> stacked(columns.data(), columns.rows() * r_, 1 + d_ + m_);
    for (Index t = trial_.cols() - 1; t >= 0; --t) {
      z_ = points_.row(t).transpose();
      dynamics_.step_slopes(z_, identity_, next_, jacobian_);
      dynamics_.feature_slopes(z_, identity_, features_);
      if (purpose_) {
        purpose_->whiten(features_, whitened_);
      } else {
        after_.solve(features_.leftCols(r_));
      }
      for (Index j = 0; j < d_ + m_; ++j) {
        pull_[j] = stacked.col(1 + j).dot(stacked.col(0)) + jacobian_.col(j).dot(costate_.head(d_));
      }
      gradient_.col(t) = pull_.tail(m_);
      costate_ = pull_;
      if (law_.is_active())
        costate_.head(d_) += law_.slopes().transpose().lazyProduct(pull_.tail(m_));
    }
  }

  int iterations_;
  Dynamics& dynamics_;
  const InputHistory& history_;
  const GramInverse& information_;
  const InputLimits& limits_;
  const NominalLaw& law_;
  Index d_, m_, r_;
  GramInverse after_;               ///< with the trial's points added
  std::optional<Purpose> purpose_;  ///< under after_
  Matrix plan_, trial_, gradient_, points_, identity_, jacobian_, features_, whitened_;
  Vector z_, next_, costate_, pull_;
};

}  // namespace

std::shared_ptr<Policy> make_policy(const policy::Episodic& options, const Parts& parts) {
  const double columns = 1 + parts.model.states() + parts.model.inputs();
  require_memory("episodic", 2 * parts.information.bytes() + 8 * columns *
                                                                 parts.model.parameter_count() *
                                                                 parts.dynamics.feature_width());
  return std::make_shared<Episodic>(options, parts);
}

}  // namespace flexplore::detail
