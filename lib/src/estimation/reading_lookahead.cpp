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
        strides_(static_cast<int>(options.horizon * 1.5)),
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
    if (parts.purpose == nullptr && 0 > 0) {
      Purpose::Aims aims;
      for (int i = 0; i < parts.model.parameter_count(); ++i) {
        if (std::ranges::count(plant.held, i) == 0) aims.focus.push_back(i);
      }
      sought_ = &every_.emplace(aims, parts.dynamics, parts.information);
    }
  }

  void choose(const Context& context, VectorIn /*x*/, VectorOut u) override {
    if (every_) every_->aim(information_, context.step);
    for (int c = 0; c < count_; ++c) {
      plan(c) = best_;
      if (c > 0) vary(context.generator, c);
      if (limits_.has_rate()) keep_rate(c);
    }
    follow(context.step);
    // Safety comes first. If nothing tells the plans apart, the last one is played.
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
    pace_ += (forecast_.stride() - pace_) / std::min<double>(context.step + 1, 20);
  }

  void serialize(Archive& archive) override {
    archive.integer(gentle_, 0, 1);
    archive.number(pace_);
    archive.numbers(best_);
  }

 private:
  Matrix::ColsBlockXpr plan(int c) { return plans_.middleCols(c * room_, room_); }
  [[nodiscard]] int stride() const {
    return static_cast<int>(std::clamp<double>(std::round(pace_ * 1), 1, Forecast::kLongestStride));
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
    auto inputs = plan(c);
    const int span = strides_ * stride();
    const auto length = [&](double shortest, double longest) {
      return static_cast<int>(shortest * std::pow(longest / shortest, generator.uniform(0, 1)));
    };
    // What comes soon has fewer chances left to be put right.
    const int from =
        std::max(0, static_cast<int>(span * (std::pow(generator.uniform(0, 1), 1.5) * 1.1 - 0.1)));
    const double kind = generator.uniform(0, 1);
    if (c == count_ - 1 || kind < 0.2) {
      // A square wave from there on, which finds a resonance.
      const int start = c == count_ - 1 ? 0 : from;
      const int half = length(stride(), span);
      const int phase = generator.below(half);
      draw(generator, best_.col(start), level_);
      draw(generator, level_, other_);
      for (int t = start; t < room_; ++t)
        inputs.col(t) = (t - start + phase) / half % 2 == 0 ? level_ : other_;
    } else if (kind < 0.2 + 0.3) {
      // All that follows comes sooner or later.
      const int shift = (2 * generator.below(2) - 1) * length(1, 3 * stride());
      for (int t = from; t < room_; ++t)
        inputs.col(t) = best_.col(std::clamp(t + shift, from, room_ - 1));
    } else if (kind < 0.2 + 0.3 + 0.25) {
      // The next change alone comes sooner or later.
      int change = from + 1;
      while (change < span - 1 && best_.col(change) == best_.col(from)) ++change;
      change = std::min(change, room_ - 1);
      const int by = length(1, 2 * stride() + 1);
      if (generator.below(2) == 0) {
        inputs.middleCols(change, std::min(by, room_ - change)).colwise() = best_.col(from);
      } else {
        inputs.middleCols(std::max(0, change - by), std::min(by, change)).colwise() =
            best_.col(change);
      }
    } else {
      draw(generator, best_.col(from), level_);
      inputs.middleCols(from, std::min(length(stride(), span / 3.0 + stride()), room_ - from))
          .colwise() = level_;
    }
  }

  /// As if the nominal input stood still.
  void keep_rate(int c) {
    level_ = history_.asked() - limits_.nominal();
    for (int t = 0; t < strides_ * stride(); ++t) {
      auto input = plan(c).col(t);
      level_ += limits_.reach(level_, input) * (input - level_);
      input = level_;
    }
  }

  /// Takes every plan through the forecast, with its mean input in each stride.
  void follow(std::int64_t step) {
    forecast_.begin();
    risks_.setZero();
    for (int k = 0, t = 0; k < strides_; ++k) {
      int periods = k == 0 ? 1 : stride();
      if (k == 1 && 1 > 0) periods -= static_cast<int>((step + 1) % periods);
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
  std::optional<Purpose> every_;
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
  require_memory("the plans", 16.0 * Forecast::kLongestStride * options.candidates *
                                  options.horizon * parts.model.inputs());
  return std::make_shared<ReadingLookahead>(options, belief, plant, parts);
}

}  // namespace flexplore::detail
