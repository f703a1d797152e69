// At each step, scores a set of plans by the information that their predicted points would add,
// and plays the first input of the best. That plan seeds the next step's set.

#include <cmath>

#include "plan/limits/state_guard.hpp"
#include "plan/policies/policies.hpp"
#include "support/memory.hpp"

namespace flexplore::detail {
namespace {

constexpr int kPointsScored = 6;

class Lookahead final : public Policy {
 public:
  Lookahead(const policy::Lookahead& options, const Parts& parts)
      : dynamics_(parts.dynamics),
        sought_(parts.sought()),
        guard_(parts.guard),
        gentle_(guard_ != nullptr || !features_are_affine_in_inputs(parts.model, parts.limits) ? 1
                                                                                               : 0),
        plans_(options.candidates, options.horizon, parts.planning()),
        best_(parts.limits.least().replicate(1, options.horizon)),
        points_(std::min(kPointsScored, options.horizon),
                parts.model.states() + parts.model.inputs()),
        kept_points_(points_),
        features_(parts.model.parameter_count(), points_.rows() * parts.dynamics.feature_width()) {}

  void choose(const Context& context, VectorIn x, VectorOut u) override {
    plans_.draw(context.generator, best_, gentle_ != 0);
    plans_.roll_out(x);
    // Safety comes first. If nothing tells the plans apart, the last one, a fresh draw, is played.
    int chosen = plans_.count() - 1;
    std::pair best(HUGE_VAL, 0.0);
    pick_points(context, 0, kept_points_);
    const double kept_gain = gain(kept_points_);
    for (int c = plans_.count() - 1; c >= 0; --c) {
      const double risk = guard_ != nullptr ? guard_->violation(plans_, c) : 0;
      if (risk > best.first) continue;
      // Many variations of the kept plan lead to the same points.
      pick_points(context, c, points_);
      if (const std::pair score(risk, points_ == kept_points_ ? -kept_gain : -gain(points_));
          score < best) {
        best = score;
        chosen = c;
      }
    }
    u = plans_.first(chosen);
    best_ = plans_.plan(chosen);
    Plans::advance(best_);
  }

  void serialize(Archive& archive) override {
    archive.integer(gentle_, 0, 1);
    archive.numbers(best_);
  }

 private:
  /// The scored steps are fixed in time, so a plan cannot put off its informative part for ever.
  void pick_points(const Context& context, int c, Matrix& points) const {
    const int count = static_cast<int>(points.rows());
    const int spacing = plans_.horizon() / count;
    const int lead = static_cast<int>(context.step % spacing);
    for (int i = 0; i < count; ++i) {
      points.row(i) = plans_.at(plans_.horizon() - 1 - lead - i * spacing).row(c);
    }
  }

  double gain(const Matrix& points) {
    dynamics_.features(points, features_);
    return GramInverse::can_take(features_) ? sought_.gain(features_) : 0;
  }

  Dynamics& dynamics_;
  Information& sought_;
  const StateGuard* guard_;
  int gentle_;  ///< 1 if plans may use less than the full amplitude
  Plans plans_;
  Matrix best_, points_, kept_points_, features_;
};

}  // namespace

std::shared_ptr<Policy> make_policy(const policy::Lookahead& options, const Parts& parts) {
  require_memory("lookahead", 8.0 * kPointsScored * parts.model.parameter_count() *
                                  parts.dynamics.feature_width());
  return std::make_shared<Lookahead>(options, parts);
}

}  // namespace flexplore::detail
