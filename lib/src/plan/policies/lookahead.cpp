// At each step, scores a set of plans by the information that their predicted points would add,
// and plays the first input of the best. That plan seeds the next step's set.

#include <cmath>

#include "plan/policies/input_shapes.hpp"
#include "plan/policies/policies.hpp"
#include "plan/safety/region.hpp"
#include "plan/search.hpp"
#include "support/memory.hpp"

namespace flexplore::detail {
namespace {

constexpr int kPointsScored = 6;

class Lookahead final : public Policy {
 public:
  Lookahead(const policy::Lookahead& options, const Parts& parts)
      : dynamics_(parts.dynamics),
        sought_(parts.sought()),
        layer_gain_(parts.layer_gain),
        region_(parts.region),
        law_(parts.law),
        shapes_(parts.shapes),
        paths_(options.candidates, options.horizon, parts.planning()),
        search_(parts.limits, options.candidates, options.horizon, parts.is_gentle(),
                shapes_ != nullptr),
        points_(std::min(kPointsScored, options.horizon),
                parts.model.states() + parts.model.inputs()),
        kept_points_(points_),
        features_(parts.model.parameter_count(),
                  layer_gain_ != nullptr ? 0 : points_.rows() * parts.dynamics.feature_width()),
        gains_(points_.rows()),
        risks_(options.candidates) {}

  void choose(const Context& context, VectorIn x, VectorOut u) override {
    search_.propose_stretches(context.generator);
    paths_.roll_out(search_.candidates, x);
    risks_.setZero();
    for (int t = 1; t <= paths_.horizon() && region_ != nullptr; ++t)
      region_->add_violations(paths_.at(t), risks_);
    if (layer_gain_ != nullptr) layer_gain_->aim(context.generator);
    pick_points(context, 0, kept_points_);
    const double kept_gain = gain(kept_points_);
    // Safety comes first. If nothing tells the plans apart, the last one, a fresh draw, is played.
    const auto score = [&](int c, const PlanSearch::Score& best) -> PlanSearch::Score {
      const double risk = risks_[c];
      if (risk > best.first) return {risk, 0};
      // Many variations of the kept plan lead to the same points.
      pick_points(context, c, points_);
      return {risk, points_ == kept_points_ ? -kept_gain : -gain(points_)};
    };
    const int chosen = search_.choose(PlanSearch::Ties::last, score).index;
    u = paths_.first(chosen);
    search_.advance(search_.candidate(chosen), search_.candidate(chosen).rightCols(1));
  }

  void serialize(Archive& archive) override {
    search_.serialize_amplitude(archive);
    archive.numbers(search_.kept);
  }

 private:
  /// The scored steps are fixed in time, so a plan cannot put off its informative part for ever.
  void pick_points(const Context& context, int c, Matrix& points) const {
    const int count = static_cast<int>(points.rows());
    const int spacing = paths_.horizon() / count;
    const int lead = static_cast<int>(context.step % spacing);
    for (int i = 0; i < count; ++i) {
      points.row(i) = paths_.at(paths_.horizon() - 1 - lead - i * spacing).row(c);
    }
  }

  double gain(const Matrix& points) {
    if (layer_gain_ != nullptr) {
      layer_gain_->add_gains(points, gains_.setZero());
      return gains_.sum();
    }
    dynamics_.features(points, features_);
    return GramInverse::can_take(features_) ? sought_.gain(features_) + shape_gain(points) : 0;
  }

  /// Under a controller, the input takes all sizes anyway.
  double shape_gain(const Matrix& points) {
    if (shapes_ == nullptr || law_.adds()) return 0;
    shapes_->begin_plan();
    const int d = dynamics_.model().states();
    for (Eigen::Index j = d; j < points.cols(); ++j) {
      for (const double input : points.col(j)) shapes_->plan(j - d, input, 1);
    }
    return shapes_->gain();
  }

  Dynamics& dynamics_;
  Information& sought_;
  LayerGain* layer_gain_;
  const Region* region_;
  const NominalLaw& law_;
  InputShapes* shapes_;
  Trajectories paths_;
  PlanSearch search_;
  Matrix points_, kept_points_, features_;
  Vector gains_, risks_;
};

}  // namespace

std::shared_ptr<Policy> make_policy(const policy::Lookahead& options, const Parts& parts) {
  require_memory("lookahead", 8.0 * kPointsScored * parts.model.parameter_count() *
                                  parts.dynamics.feature_width());
  return std::make_shared<Lookahead>(options, parts);
}

}  // namespace flexplore::detail
