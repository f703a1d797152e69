// Maximises the summed squared distance from the next state to all earlier ones. That is the
// distance to their mean, up to constants: a quadratic in u, which is solved exactly.

#include "plan/policies/policies.hpp"

namespace flexplore::detail {
namespace {

class Uniform final : public Policy {
 public:
  Uniform(int d, int m, const Parts& parts)
      : dynamics_(parts.dynamics),
        observer_(parts.observer),
        limits_(parts.limits),
        mean_(Vector::Zero(d)),
        z_(Vector::Zero(d + m)),
        offset_(d),
        b_(m),
        inputs_(Matrix::Identity(d + m, d + m).rightCols(m)),
        gain_(d, m),
        q_(m, m) {}

  void choose(const Context& context, VectorIn x, VectorOut u) override {
    if (observer_.is_familiar()) mean_ += (observer_.state() - mean_) / ++count_;
    z_ << x, limits_.nominal();
    dynamics_.step_slopes(z_, inputs_, offset_, gain_);
    offset_ -= mean_;
    q_ = gain_.transpose().lazyProduct(gain_);
    b_ = -gain_.transpose().lazyProduct(offset_);
    maximize_or_draw(limits_, context.generator, q_, b_, u);
  }

  void serialize(Archive& archive) override {
    archive.numbers(mean_);
    archive.number(count_);
  }

 private:
  Dynamics& dynamics_;
  const Observer& observer_;
  InputLimits& limits_;
  double count_ = 0;
  Vector mean_, z_, offset_, b_;
  Matrix inputs_, gain_, q_;
};

}  // namespace

std::shared_ptr<Policy> make_policy(const policy::Uniform& /*options*/, const Parts& parts) {
  return std::make_shared<Uniform>(parts.model.states(), parts.model.inputs(), parts);
}

}  // namespace flexplore::detail
