// Look-ahead where the information is that of the readings. What an input stirs up takes long to
// show, so the horizon counts strides of the plant's own pace, and one plan is kept and improved
// from step to step.

#include <algorithm>
#include <cmath>
#include <optional>

#include "estimation/forecast.hpp"
#include "limits/state_guard.hpp"
#include "support/memory.hpp"

namespace flexplore::detail {
namespace {

constexpr int kStridesInHorizon = 2;
/// A plan's stride is this share of the longest that the forecast allows, since the plan may lead
/// to faster motion. That is averaged over so many steps, so that the plan's worth stays steady.
constexpr double kStrideShare = 0.65;
constexpr std::int64_t kPaceSteps = 20;
/// Up to this many parameters are each of interest, so the aim is their own standard errors.
constexpr int kMostNamedParameters = 24;

class ReadingLookahead final : public Policy {
 public:
  ReadingLookahead(const policy::Lookahead& options, const Track::Belief& belief,
                   const Plant& plant, const Parts& parts)
      : limits_(parts.limits),
        history_(parts.history),
        guard_(parts.guard),
        information_(parts.information),
        sought_(&parts.sought()),
        count_(options.candidates),
        strides_(kStridesInHorizon * options.horizon),
        room_(strides_ * Forecast::kLongestStride),
        gentle_(guard_ != nullptr || !features_are_affine_in_inputs(parts.model, parts.limits) ? 1
                                                                                               : 0),
        forecast_(belief, plant, parts, count_, strides_),
        plans_(limits_.least().replicate(1, count_ * room_)),
        best_(plan(0)),
        means_(count_, plans_.rows()),
        level_(plans_.rows()),
        other_(plans_.rows()),
        risks_(count_) {
    if (parts.purpose != nullptr || parts.model.parameter_count() > kMostNamedParameters) return;
    Purpose::Aims aims;
    for (int i = 0; i < parts.model.parameter_count(); ++i) {
      if (std::ranges::count(plant.held, i) == 0) aims.focus.push_back(i);
    }
    sought_ = &each_parameter_.emplace(aims, parts.dynamics, parts.information);
  }

  void choose(const Context& context, VectorIn /*x*/, VectorOut u) override {
    if (each_parameter_) each_parameter_->aim(information_, context.step);
    for (int c = 0; c < count_; ++c) {
      plan(c) = best_;
      if (c > 0) vary(context.generator, c);
      if (limits_.has_rate()) keep_rate(c);
    }
    follow(context.step);
    // Safety comes first. If nothing tells the plans apart, the last one, a fresh draw, is played.
    int chosen = count_ - 1;
    std::pair best(HUGE_VAL, 0.0);
    for (int c = count_ - 1; c >= 0; --c) {
      if (risks_[c] > best.first) continue;
      const auto features = forecast_.features(c);
      const double gain = GramInverse::can_take(features) ? sought_->gain(features) : 0;
      if (const std::pair score(risks_[c], -gain); score < best) {
        best = score;
        chosen = c;
      }
    }
    u = plan(chosen).col(0);
    best_.leftCols(room_ - 1) = plan(chosen).rightCols(room_ - 1);
    pace_ +=
        (forecast_.stride() - pace_) / static_cast<double>(std::min(context.step + 1, kPaceSteps));
  }

  void serialize(Archive& archive) override {
    archive.integer(gentle_, 0, 1);
    archive.number(pace_);
    archive.numbers(best_);
  }

 private:
  /// What a plan adds to the nominal input at each step.
  Matrix::ColsBlockXpr plan(int c) { return plans_.middleCols(c * room_, room_); }
  [[nodiscard]] int stride() const {
    return static_cast<int>(
        std::clamp<double>(std::round(kStrideShare * pace_), 1, Forecast::kLongestStride));
  }
  [[nodiscard]] int span() const { return strides_ * stride(); }

  /// Evenly in the logarithm.
  static int draw_length(Generator& generator, int shortest, int longest) {
    return static_cast<int>(shortest * std::pow(1.0 * longest / shortest, generator.uniform(0, 1)));
  }

  /// Draws an input, if possible another than `unlike`.
  void draw(Generator& generator, VectorIn unlike, Vector& u) const {
    limits_.draw_extreme(generator, u);
    if (u == unlike) {
      u = -u;
      limits_.extend(u);
    }
    if (gentle_ == 0 || generator.below(3) > 0) return;
    u *= generator.uniform(0, 1);
    limits_.confine(u);
  }

  void vary(Generator& generator, int c) {
    if (c == count_ - 1) return write_wave(generator, 0, plan(c));
    // What comes soon has fewer chances left to be put right, so it is varied more often.
    const double place = 1.1 * std::pow(generator.uniform(0, 1), 1.5) - 0.1;
    const int from = std::clamp(static_cast<int>(place * span()), 0, span() - 1);
    const double kind = generator.uniform(0, 1);
    if (kind < 0.2) return write_wave(generator, from, plan(c));
    if (kind < 0.5) return shift_rest(generator, from, plan(c));
    if (kind < 0.75) return shift_change(generator, from, plan(c));
    draw(generator, best_.col(from), level_);
    const int length = draw_length(generator, stride(), span() / 3 + stride());
    plan(c).middleCols(from, std::min(length, room_ - from)).colwise() = level_;
  }

  /// A square wave from there on, which finds a resonance.
  void write_wave(Generator& generator, int from, MatrixOut inputs) {
    const int half = draw_length(generator, stride(), span());
    const int phase = generator.below(half);
    draw(generator, best_.col(from), level_);
    draw(generator, level_, other_);
    for (int t = from; t < room_; ++t)
      inputs.col(t) = (t - from + phase) / half % 2 == 0 ? level_ : other_;
  }

  /// All that follows comes sooner or later.
  void shift_rest(Generator& generator, int from, MatrixOut inputs) const {
    const int sign = 2 * generator.below(2) - 1;
    const int shift = sign * draw_length(generator, 1, 3 * stride());
    for (int t = from; t < room_; ++t)
      inputs.col(t) = best_.col(std::clamp(t + shift, from, room_ - 1));
  }

  /// The next change alone comes sooner or later.
  void shift_change(Generator& generator, int from, MatrixOut inputs) const {
    int change = from;
    while (change < span() - 1 && best_.col(change) == best_.col(from)) ++change;
    const int by = draw_length(generator, 1, 2 * stride() + 1);
    if (generator.below(2) == 0) {
      inputs.middleCols(change, std::min(by, room_ - change)).colwise() = best_.col(from);
    } else {
      inputs.middleCols(std::max(0, change - by), std::min(by, change)).colwise() =
          best_.col(change);
    }
  }

  /// As if the nominal input stood still.
  void keep_rate(int c) {
    level_ = history_.asked() - limits_.nominal();
    limits_.confine(level_);
    for (int t = 0, end = span(); t < end; ++t) {
      auto input = plan(c).col(t);
      level_ += limits_.reach(level_, input) * (input - level_);
      input = level_;
    }
  }

  /// Takes every plan through the forecast, with its mean input in each stride. The strides are
  /// fixed in time, so a plan is judged alike from one step to the next.
  void follow(std::int64_t step) {
    forecast_.begin();
    risks_.setZero();
    for (int k = 0, t = 0; k < strides_; ++k) {
      const int periods = k == 0 ? 1 : stride() - static_cast<int>((step + t) % stride());
      for (int c = 0; c < count_; ++c) {
        for (int j = 0; j < means_.cols(); ++j)
          means_(c, j) = plan(c).row(j).segment(t, periods).mean();
      }
      forecast_.step(means_, periods);
      t += periods;
      if (guard_ != nullptr) guard_->add_violations(forecast_.points(), t, risks_);
    }
  }

  const InputLimits& limits_;
  const InputHistory& history_;
  const StateGuard* guard_;
  GramInverse& information_;
  Information* sought_;
  std::optional<Purpose> each_parameter_;
  int count_, strides_, room_;
  int gentle_;  ///< 1 if plans may use less than the full amplitude
  double pace_ = 1;
  Forecast forecast_;
  Matrix plans_, best_, means_;
  Vector level_, other_, risks_;
};

}  // namespace

std::shared_ptr<Policy> make_reading_policy(const policy::Lookahead& options,
                                            const Track::Belief& belief, const Plant& plant,
                                            const Parts& parts) {
  require_memory("the plans", 8.0 * kStridesInHorizon * Forecast::kLongestStride *
                                  options.candidates * options.horizon * parts.model.inputs());
  return std::make_shared<ReadingLookahead>(options, belief, plant, parts);
}

}  // namespace flexplore::detail
