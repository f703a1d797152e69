// The default for a large network. It takes turns between ordinary inputs, which lead to where
// predictions are wanted, and the inputs that would teach most about those places.

#include <algorithm>
#include <cmath>

#include "plan/policies/flex_rule.hpp"
#include "plan/search.hpp"

namespace flexplore::detail {
namespace {

/// On Gymnasium's robots, errors are 1.5 times as large without the turns that seek, and 1.7 times
/// without the ordinary ones.
constexpr int kStepsInTurn = 20;
constexpr double kLongestOrdinaryHold = 16;
/// A sought input is held for so many steps, and scored where they begin and where they end.
constexpr int kSoughtHold = 2;
/// Candidates are drawn from a range that is wider by this factor, so some lie at the limits.
constexpr double kOverreach = 1.2;
/// Around a target's inputs, the range is drawn too, down to this share.
constexpr double kNarrowestShare = 0.05;

class LayerFlex final : public Planner {
 public:
  explicit LayerFlex(const Parts& parts)
      : gain_(*parts.layer_gain),
        limits_(parts.limits),
        d_(parts.model.states()),
        m_(parts.model.inputs()),
        level_(limits_.least()),
        drawn_(m_),
        z_(d_ + m_),
        levels_(m_, LayerGain::kPoints),
        points_(LayerGain::kPoints, d_ + m_),
        gains_(LayerGain::kPoints) {}

  void choose(const Context& context, VectorIn x, VectorOut u) override {
    const bool is_ordinary = context.step / kStepsInTurn % 2 == 0;
    if (--held_for_ < 0) is_ordinary ? draw_ordinary(context.generator) : seek(context, x);
    u = level_;
    if (!is_ordinary || gain_.has_target()) return;
    limits_.project(u);
    z_ << x, limits_.nominal() + u;
    gain_.want(z_, context.generator);
  }

  void serialize(Archive& archive) override { serialize_as_rule(m_, 1, archive); }
  [[nodiscard]] std::string shape() const override { return "turns"; }
  void serialize_work(Archive& archive) override {
    archive.numbers(level_);
    archive.number(held_for_);
  }

 private:
  void draw_from_target(Generator& generator) {
    const Matrix& target = gain_.target();
    drawn_ = target.row(generator.below(static_cast<int>(target.rows()))).tail(m_);
    drawn_ -= limits_.nominal();
    limits_.confine(drawn_);
  }

  /// One of the target's inputs, or any. Its hold begins when the rate limit has let it arrive.
  void draw_ordinary(Generator& generator) {
    if (gain_.has_target()) {
      draw_from_target(generator);
    } else {
      for (double& value : drawn_) value = generator.uniform(-1, 1);
      limits_.from_cube(drawn_);
    }
    const double ramp = (drawn_ - level_).cwiseAbs().cwiseQuotient(limits_.rate()).maxCoeff();
    held_for_ = std::floor(log_uniform(generator, 1, kLongestOrdinaryHold + 1) - 1 + ramp);
    level_ = drawn_;
  }

  void draw_candidate(Generator& generator) {
    double reach = kOverreach;
    if (gain_.has_target()) {
      draw_from_target(generator);
      reach *= log_uniform(generator, kNarrowestShare, 1);
    } else {
      limits_.middle(drawn_);
    }
    for (int j = 0; j < m_; ++j)
      drawn_[j] += limits_.amplitude()[j] * generator.uniform(-reach, reach);
  }

  /// Moves the candidates to the end of their hold. An input is a feature for one sample, but what
  /// it does to the state lasts, however short a step is. So where the candidates' states would
  /// hardly differ, their differences are stretched to one standard deviation of the states so far.
  void move_on(double dt) {
    double square = 0;
    for (int k = 0; k < d_; ++k) {
      const auto rates = gain_.rates(k).array();
      const double variance = gain_.state_variances()[k];
      if (variance > 0) square += (rates - rates.mean()).square().mean() / variance;
    }
    const double held = kSoughtHold * dt, lasting = 1 / std::sqrt(square);
    const double time = std::isfinite(lasting) ? std::max(held, lasting) : held;
    for (int k = 0; k < d_; ++k) {
      const auto rates = gain_.rates(k).array();
      points_.col(k).array() += held * rates.mean() + time * (rates - rates.mean());
    }
  }

  /// Takes the best of the last input and some drawn ones.
  void seek(const Context& context, VectorIn x) {
    drawn_ = level_;
    for (Eigen::Index c = 0; c < points_.rows(); ++c) {
      if (c > 0) draw_candidate(context.generator);
      limits_.confine(drawn_);
      levels_.col(c) = drawn_;
      if (limits_.has_rate()) limits_.project(drawn_);
      points_.row(c) << x.transpose(), (limits_.nominal() + drawn_).transpose();
    }
    gain_.aim(context.generator);
    gain_.add_gains(points_, gains_.setZero());
    move_on(context.dt);
    gain_.add_gains(points_, gains_);
    Eigen::Index best = 0;
    gains_.maxCoeff(&best);
    level_ = levels_.col(best);
    held_for_ = kSoughtHold - 1;
  }

  LayerGain& gain_;
  InputLimits& limits_;
  int d_, m_;
  double held_for_ = 0;  ///< further steps
  Vector level_, drawn_, z_;
  Matrix levels_, points_;
  Vector gains_;
};

}  // namespace

std::shared_ptr<Policy> make_layer_flex(const Parts& parts) {
  return std::make_shared<LayerFlex>(parts);
}

}  // namespace flexplore::detail
