// FLEX as the default plays it: the paper's rule over all outputs, mended where it fails.

#include <algorithm>
#include <cmath>

#include "model/roles.hpp"
#include "plan/policies/flex_rule.hpp"
#include "plan/policies/receding_horizon.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

// See weigh_effects. It needs m more derivatives, and its result changes slowly.
constexpr int kWeighEvery = 4;
constexpr double kLastingShare = 0.65, kLastingShareOfNetwork = 2.5;
constexpr double kLongestPersistence = 1e6;
constexpr double kSoftShare = 0.4;  ///< of the steps; see soften

class ExtendedFlex final : public Policy {
 public:
  explicit ExtendedFlex(const Parts& parts)
      : m_(parts.model.inputs()),
        lasting_share_(is_network(parts.model) ? kLastingShareOfNetwork : kLastingShare),
        information_(parts.purpose == nullptr ? &parts.information : nullptr),
        rule_(parts, 2 * parts.model.inputs()),
        gentle_(features_are_affine_in_inputs(parts.model, parts.limits) ? 0 : 1),
        persistence_(Vector::Ones(m_)),
        blind_(m_, m_),
        draw_(m_) {
    // The first m directions give S, and the others its part that does not pass through the state.
    rule_.directions.bottomRows(m_) = Matrix::Identity(m_, m_).replicate(1, 2);
  }

  void choose(const Context& context, VectorIn x, VectorOut u) override {
    // Expand around the middle of the inputs, where zero may be a bound or far outside.
    rule_.limits.middle(u);
    rule_.limits.project(u);
    rule_.expand_after(x, u);
    rule_.hold();  // the second step takes a force from the speed to the position

    const bool weigh = context.step % kWeighEvery == 0;
    const Index count = weigh ? 2 * m_ : m_;
    differentiate(count);
    follow_late_inputs(count);
    // Of a plant that has moved on nothing counts as known, so the largest features teach most.
    const bool unknown = information_ != nullptr && information_->is_out_of_date();
    Eigen::Map<Matrix> whitened = unknown ? rule_.stacked(count) : rule_.whiten(count);
    if (weigh) weigh_effects(whitened.middleCols(1, m_), whitened.rightCols(m_));
    rule_.form_quadratic(whitened);
    if (m_ > 1) stir_blind_inputs(context.generator);
    maximize_or_draw(rule_.limits, context.generator, rule_.q, rule_.b, u);
    if (gentle_ != 0) soften(context.generator, u);
  }

  void serialize(Archive& archive) override {
    archive.integer(gentle_, 0, 1);
    archive.numbers(persistence_);
    require(persistence_.minCoeff() >= 1, "the persistence of an input is below one step");
  }

 private:
  void differentiate(Index count) {
    rule_.directions.topLeftCorner(rule_.d, m_) =
        rule_.held.topRows(rule_.d) * persistence_.asDiagonal();
    rule_.differentiate(count);
  }

  /// An input that is itself a feature counts for one sample, but the change that it makes to the
  /// state lasts for many. Counted once, that change vanishes with dt, and the input chatters
  /// around a plant at rest. Counted above the direct effect, it holds one input for ever. So it is
  /// scaled to a fixed share of the direct effect, as M^-1 measures both. A network has
  /// something new to learn at every state, so there the change of state may lead.
  void weigh_effects(MatrixOut both, MatrixIn direct) {
    for (Index j = 0; j < m_; ++j) {
      const double before = persistence_[j];
      const double wanted =
          before * lasting_share_ * direct.col(j).norm() / (both.col(j) - direct.col(j)).norm();
      persistence_[j] = std::isfinite(wanted) ? std::clamp(wanted, 1.0, kLongestPersistence) : 1;
      both.col(j) = direct.col(j) + persistence_[j] / before * (both.col(j) - direct.col(j));
    }
  }

  /// Holds the inputs until each has reached the features, or has stopped spreading.
  void follow_late_inputs(Index count) {
    const auto reached_states = [&] { return (rule_.held.array() != 0).count(); };
    const auto some_input_is_late = [&] {
      for (Index j = 1; j <= m_; ++j) {
        if ((rule_.features.middleCols(j * rule_.r, rule_.r).array() == 0).all()) return true;
      }
      return false;
    };
    while (some_input_is_late()) {
      const Index before = reached_states();
      rule_.hold();
      differentiate(count);
      if (reached_states() <= before) return;
    }
  }

  /// Some mix of the inputs may not move the features at all, to first order: a torque that only
  /// turns the thrust, say. The optimum would never use it, so it gets a small random share.
  void stir_blind_inputs(Generator& generator) {
    const double size = rule_.q.trace();
    if (!(size > 0)) return;
    // Gram-Schmidt on Q's columns takes what it can see out of a projector.
    blind_.setIdentity();
    for (Index j = 0; j < m_; ++j) {
      draw_ = blind_.lazyProduct(rule_.q.col(j)) / size;
      const double square = draw_.squaredNorm();
      if (square > 1e-24) blind_ -= draw_.lazyProduct(draw_.transpose()) / square;
    }
    if (blind_.trace() < 0.5) return;
    for (double& value : draw_) value = generator.normal();
    const double pull = rule_.b.norm() + size * rule_.limits.amplitude().maxCoeff();
    rule_.b += 0.2 * pull * blind_.lazyProduct(draw_);
  }

  /// The maximum always has full amplitude, and a model that is not affine in u would never see
  /// what lies in between. So some inputs go only a random part of the way.
  void soften(Generator& generator, VectorOut u) const {
    if (generator.uniform(0, 1) >= kSoftShare) return;
    const auto middle = rule_.z.tail(m_) - rule_.limits.nominal();
    u = middle + generator.uniform(0, 1) * (u - middle);
  }

  Index m_;
  double lasting_share_;
  const GramInverse* information_;  ///< null if the policy has a purpose
  FlexRule rule_;
  int gentle_;          ///< 1 if inputs may have less than the full amplitude
  Vector persistence_;  ///< how many times each input's effect on the state counts
  Matrix blind_;
  Vector draw_;
};

/// A few constants are each wanted exactly, and their best inputs take many steps to pay. Plans are
/// cheap for so few, so the rule only begins one, and follows a plant that M cannot keep up with.
class PlanningFlex final : public Planner {
 public:
  PlanningFlex(const RecedingHorizon::Effort& effort, const Parts& parts)
      : information_(parts.information),
        rule_(parts),
        planner_(effort, make_transition_forecast(parts, effort.size), {}, parts) {}

  void choose(const Context& context, VectorIn x, VectorOut u) override {
    if (has_plan_ != 0 && !information_.is_out_of_date()) return planner_.choose(context, x, u);
    rule_.choose(context, x, u);
    planner_.hold(u);
    has_plan_ = 1;
  }

  void serialize(Archive& archive) override { rule_.serialize(archive); }
  [[nodiscard]] std::string shape() const override { return planner_.shape(); }
  void serialize_work(Archive& archive) override {
    archive.integer(has_plan_, 0, 1);
    planner_.serialize(archive);
    planner_.serialize_work(archive);
  }

 private:
  const GramInverse& information_;
  ExtendedFlex rule_;
  RecedingHorizon planner_;
  int has_plan_ = 0;
};

}  // namespace

std::shared_ptr<Policy> make_extended_flex(const Parts& parts) {
  const Model& model = parts.model;
  const RecedingHorizon::Effort effort = RecedingHorizon::effort_of(policy::Flex{}, model);
  // What M has forgotten by the end of a plan would be counted as known.
  const bool remembers = (1 - parts.information.forgetting()) * effort.size.steps < 1;
  if (RecedingHorizon::is_cheap(model) && !is_network(model) && remembers &&
      model.states() <= RecedingHorizon::kMostNamedParameters) {
    return std::make_shared<PlanningFlex>(effort, parts);
  }
  return std::make_shared<ExtendedFlex>(parts);
}

}  // namespace flexplore::detail
