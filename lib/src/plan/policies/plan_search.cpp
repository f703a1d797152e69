#include "plan/policies/plan_search.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "model/state.hpp"
#include "plan/limits/state_guard.hpp"
#include "support/memory.hpp"

namespace flexplore::detail {
namespace {

// The default's rounds: for a few compiled parameters, and where each lane costs far more. A long
// horizon and many lanes pay on the proving ground, and frequent rounds do not.
constexpr Forecast::Size kCheapSize{16, 70}, kDearSize{6, 28};
constexpr int kStepsInRound = 8;

constexpr int kStridesInHorizon = 2, kRoomForStride = 16;
/// A plan's stride is this share of the longest that the forecast allows, since the plan may lead
/// to faster motion. That is averaged over so many steps, so that the plan's worth stays steady.
constexpr double kStrideShare = 0.65;
constexpr std::int64_t kPaceSteps = 20;

/// Evenly in the logarithm.
int draw_length(Generator& generator, int shortest, int longest) {
  return static_cast<int>(shortest * std::pow(1.0 * longest / shortest, generator.uniform(0, 1)));
}

}  // namespace

bool PlanSearch::is_cheap(const Model& model) {
  return model.parameter_count() <= kMostNamedParameters && !state_of(model).has_fallen_back;
}

PlanSearch::Effort PlanSearch::effort_of(const policy::Flex& /*options*/, const Model& model) {
  // Checkpoints of version 2 hold a plan as long as look-ahead's.
  return {is_cheap(model) ? kCheapSize : kDearSize, kStepsInRound,
          effort_of(policy::Lookahead{}).room};
}

PlanSearch::Effort PlanSearch::effort_of(const policy::Lookahead& options) {
  const int strides = kStridesInHorizon * options.horizon;
  return {{options.candidates, strides}, 1, strides * kRoomForStride};
}

PlanSearch::PlanSearch(const Effort& effort, std::unique_ptr<Forecast> forecast,
                       std::span<const int> held, const Parts& parts)
    : limits_(parts.limits),
      history_(parts.history),
      guard_(parts.guard),
      stops_(parts.stops),
      information_(parts.information),
      sought_(&parts.sought()),
      count_(effort.size.lanes),
      strides_(effort.size.steps),
      round_(effort.round),
      room_(effort.room),
      gentle_(guard_ != nullptr || !features_are_affine_in_inputs(parts.model, parts.limits) ? 1
                                                                                             : 0),
      forecast_(std::move(forecast)),
      reached_(count_, parts.model.inputs()),
      means_(count_, parts.model.inputs()),
      level_(parts.model.inputs()),
      other_(parts.model.inputs()),
      middle_(parts.model.inputs()),
      risks_(count_),
      safe_strides_(count_) {
  require_memory("the plans", 8.0 * room_ * count_ * parts.model.inputs());
  plans_ = limits_.least().replicate(1, static_cast<Eigen::Index>(count_) * room_);
  best_ = plan(0);
  if (parts.purpose != nullptr || parts.model.parameter_count() > kMostNamedParameters) return;
  Purpose::Aims aims;
  for (const GramInverse::Block& block : information_.blocks()) {
    std::ranges::copy_if(block.parameters, std::back_inserter(aims.focus),
                         [&](int i) { return std::ranges::count(held, i) == 0; });
  }
  std::ranges::sort(aims.focus);
  sought_ = &each_parameter_.emplace(aims, parts.dynamics, parts.information);
}

void PlanSearch::choose(const Context& context, VectorIn x, VectorOut u) {
  if (phase_ == 0) begin_round(context, x);
  // The last step of a round is left to the scores, which must all go by the same M.
  const int steps = std::max(round_ - 1, 1);
  follow(std::min(phase_ + 1, steps) * strides_ / steps, (context.step - phase_) / tick());
  if (++phase_ < round_) {
    u = best_.col((phase_ - 1) / tick());
    return;
  }
  const auto chosen = plan(best_plan(context.step));
  const int played = round_ / tick();
  u = chosen.col(played - 1);
  best_.leftCols(room_ - played) = chosen.rightCols(room_ - played);
  phase_ = 0;
  const auto steps_so_far = static_cast<double>(std::min(context.step + 1, kPaceSteps));
  pace_ += std::min(round_ / steps_so_far, 1.0) * (forecast_->stride() - pace_);
}

void PlanSearch::hold(VectorIn u) {
  best_.colwise() = u;
  phase_ = 0;
}

/// A plant that is sampled fast needs a longer horizon than a plan has room for in steps. But no
/// such horizon is longer than the run so far.
void PlanSearch::choose_stride(const Context& context) {
  const bool is_first = pace_ == 0;
  if (is_first) pace_ = forecast_->stride();
  const double wanted = kStrideShare * pace_;
  const double allowed = std::min(wanted, static_cast<double>(context.step) / strides_);
  const bool coarse = round_ > 1 && allowed > (coarse_ != 0 ? 1 : 2) * longest_stride();
  const bool changes = coarse != (std::exchange(coarse_, coarse ? 1 : 0) != 0);
  const double ticks = std::round(coarse ? allowed / round_ : wanted);
  stride_ = static_cast<int>(std::clamp<double>(ticks, 1, longest_stride()));
  const bool is_idle = is_first && best_.col(0) == limits_.least();
  if (changes || is_idle) write_wave(context.generator, 0, best_);
}

void PlanSearch::begin_round(const Context& context, VectorIn x) {
  forecast_->begin(x);
  choose_stride(context);
  const int agreed = round_ > 1 ? round_ / tick() : 0;
  for (int c = 0; c < count_; ++c) {
    plan(c) = best_;
    if (c > 0) vary(context.generator, c == count_ - 1, plan(c));
    plan(c).leftCols(agreed) = best_.leftCols(agreed);
  }
  ahead_ = 0;
  risks_.setZero();
  std::ranges::fill(safe_strides_, 0);
  level_ = history_.asked() - limits_.nominal();
  limits_.confine(level_);
  reached_.rowwise() = level_.transpose();
}

/// A plan is worth what it teaches until it would pass a bound or meet an end stop. If nothing
/// tells the plans apart, the last one, a fresh draw, wins.
int PlanSearch::best_plan(std::int64_t step) {
  if (each_parameter_) each_parameter_->aim(information_, step);
  int chosen = count_ - 1;
  std::pair best(HUGE_VAL, 0.0);
  for (int c = count_ - 1; c >= 0; --c) {
    const auto features = forecast_->features(c, safe_strides_[c]);
    const bool teaches = features.cols() > 0 && GramInverse::can_take(features);
    if (const std::pair score(teaches ? -sought_->gain(features) : 0, risks_[c]); score < best) {
      best = score;
      chosen = c;
    }
  }
  return chosen;
}

void PlanSearch::serialize(Archive& archive) {
  archive.integer(gentle_, 0, 1);
  archive.number(pace_);
  archive.numbers(best_);
}

std::string PlanSearch::shape() const {
  return fmt::format("{} plans of {} strides in {} steps", count_, strides_, round_);
}

void PlanSearch::serialize_work(Archive& archive) {
  archive.integer(coarse_, 0, 1);
  archive.integer(phase_, 0, round_ - 1);
  if (phase_ == 0) return;
  archive.integer(stride_, 1, longest_stride());
  forecast_->serialize(archive);
  archive.integer(ahead_, 0, forecast_->steps() * stride_);
  for (Matrix* values : {&plans_, &reached_}) archive.numbers(*values);
  serialize_unbounded(archive, risks_);
  for (int& safe : safe_strides_) archive.integer(safe, 0, forecast_->steps());
}

void PlanSearch::draw(Generator& generator, VectorIn unlike, Vector& u) {
  limits_.middle(middle_);
  limits_.draw_extreme(generator, u);
  if (u == unlike) {
    u = middle_ - u;
    limits_.extend(u);
  }
  if (gentle_ == 0 || generator.below(3) > 0) return;
  u = middle_ + generator.uniform(0, 1) * (u - middle_);
  limits_.confine(u);
}

void PlanSearch::vary(Generator& generator, bool afresh, MatrixOut inputs) {
  if (afresh) return write_wave(generator, 0, inputs);
  // What comes soon has fewer chances left to be put right, so it is varied more often.
  const double place = 1.1 * std::pow(generator.uniform(0, 1), 1.5) - 0.1;
  const int from = std::clamp(static_cast<int>(place * span()), 0, span() - 1);
  const double kind = generator.uniform(0, 1);
  if (kind < 0.2) return write_wave(generator, from, inputs);
  if (kind < 0.5) return shift_rest(generator, from, inputs);
  if (kind < 0.75) return shift_change(generator, from, inputs);
  draw(generator, best_.col(from), level_);
  const int length = draw_length(generator, stride_, span() / 3 + stride_);
  inputs.middleCols(from, std::min(length, room_ - from)).colwise() = level_;
}

/// A square wave from there on, which finds a resonance.
void PlanSearch::write_wave(Generator& generator, int from, MatrixOut inputs) {
  const int half = draw_length(generator, stride_, span());
  const int phase = generator.below(half);
  draw(generator, best_.col(from), level_);
  draw(generator, level_, other_);
  for (int t = from, length = half - phase; t < room_; t += std::exchange(length, half)) {
    inputs.middleCols(t, std::min(length, room_ - t)).colwise() = level_;
    level_.swap(other_);
  }
}

/// All that follows comes sooner or later.
void PlanSearch::shift_rest(Generator& generator, int from, MatrixOut inputs) const {
  const int sign = 2 * generator.below(2) - 1;
  const int shift = sign * draw_length(generator, 1, 3 * stride_);
  for (Eigen::Index j = 0; j < inputs.rows(); ++j) {
    for (int t = from; t < room_; ++t)
      inputs(j, t) = best_(j, std::clamp(t + shift, from, room_ - 1));
  }
}

/// The next change alone comes sooner or later.
void PlanSearch::shift_change(Generator& generator, int from, MatrixOut inputs) const {
  int change = from;
  while (change < span() - 1 && best_.col(change) == best_.col(from)) ++change;
  const int by = draw_length(generator, 1, 2 * stride_ + 1);
  if (generator.below(2) == 0) {
    inputs.middleCols(change, std::min(by, room_ - change)).colwise() = best_.col(from);
  } else {
    inputs.middleCols(std::max(0, change - by), std::min(by, change)).colwise() = best_.col(change);
  }
}

/// Each plan has its mean input in each stride. The strides are fixed in time, so a plan is judged
/// alike from one round to the next. The rate limit acts as if the nominal input stood still.
void PlanSearch::follow(int strides, std::int64_t first_tick) {
  while (forecast_->steps() < strides) {
    const int ticks =
        forecast_->steps() == 0
            ? 1
            : stride_ - static_cast<int>((first_tick + ahead_ + stride_ * round_) % stride_);
    for (int c = 0; c < count_; ++c) {
      for (Eigen::Index j = 0; j < means_.cols(); ++j) {
        const double rate = tick() * limits_.rate()[j];
        double sum = 0, input = reached_(c, j);
        for (const double wanted : plan(c).row(j).segment(ahead_, ticks)) {
          input = std::clamp(wanted, input - rate, input + rate);
          sum += input;
        }
        reached_(c, j) = input;
        means_(c, j) = sum / ticks;
      }
    }
    // The run may end at any time. With no scale for its length, one that has reached an age lasts
    // for so much longer with this probability.
    const auto age = static_cast<double>(first_tick + round_);
    forecast_->step(means_, ticks * tick(), age / (age + ahead_));
    ahead_ += ticks;
    // Plans that are made seldom keep some slack anyway, so they leave the margin to the guard.
    if (guard_ != nullptr && round_ > 1) guard_->add_excesses(forecast_->points(), risks_);
    if (guard_ != nullptr && round_ == 1)
      guard_->add_violations(forecast_->points(), ahead_, risks_);
    stops_.add_violations(forecast_->points(), risks_);
    for (int c = 0; c < count_; ++c) {
      if (risks_[c] == 0) safe_strides_[c] = forecast_->steps();
    }
  }
}

}  // namespace flexplore::detail
