#include "plan/policies/receding_horizon.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "model/state.hpp"
#include "plan/policies/input_shapes.hpp"
#include "plan/safety/region.hpp"

namespace flexplore::detail {
namespace {

// The default's rounds: for a few compiled parameters, and where each lane costs far more. A long
// horizon and many lanes pay on the proving ground, and frequent rounds do not.
constexpr Forecast::Size kCheapSize{16, 70}, kDearSize{6, 28};
constexpr int kStepsInRound = 8;
/// A filter in each lane takes the cube of the states. From five joints on, the long rounds nearly
/// double the time of a step, and leave the errors as they are.
constexpr int kMostCheapFiltered = 8;

constexpr int kStridesInHorizon = 2, kRoomForStride = 16;
/// A plan's stride is this share of the longest that the forecast allows, since the plan may lead
/// to faster motion. That is averaged over so many steps, so that the plan's worth stays steady.
constexpr double kStrideShare = 0.65;
constexpr std::int64_t kPaceSteps = 20;

}  // namespace

bool RecedingHorizon::is_cheap(const Model& model) {
  return model.parameter_count() <= kMostNamedParameters && !state_of(model).has_fallen_back;
}

RecedingHorizon::Effort RecedingHorizon::effort_of(const policy::Flex& /*options*/,
                                                   const Model& model, bool filters) {
  // Checkpoints of version 2 hold a plan as long as look-ahead's.
  return {
      is_cheap(model) && !(filters && model.states() > kMostCheapFiltered) ? kCheapSize : kDearSize,
      kStepsInRound, effort_of(policy::Lookahead{}).room};
}

RecedingHorizon::Effort RecedingHorizon::effort_of(const policy::Lookahead& options) {
  const int strides = kStridesInHorizon * options.horizon;
  return {{options.candidates, strides}, 1, strides * kRoomForStride};
}

RecedingHorizon::RecedingHorizon(const Effort& effort, std::unique_ptr<Forecast> forecast,
                                 std::span<const int> held, const Parts& parts)
    : limits_(parts.limits),
      history_(parts.history),
      region_(parts.region),
      stops_(parts.stops),
      law_(parts.law),
      shapes_(parts.shapes),
      information_(parts.information),
      sought_(&parts.sought()),
      strides_(effort.size.steps),
      round_(effort.round),
      forecast_(std::move(forecast)),
      search_(limits_, effort.size.lanes, effort.room, parts.is_gentle(), shapes_ != nullptr),
      reached_(search_.count(), parts.model.inputs()),
      means_(search_.count(), parts.model.inputs()),
      asked_(parts.model.inputs()),
      risks_(search_.count()),
      safe_strides_(search_.count()) {
  if (parts.purpose != nullptr || parts.model.parameter_count() > kMostNamedParameters) return;
  Purpose::Aims aims;
  for (const GramInverse::Block& block : information_.blocks()) {
    std::ranges::copy_if(block.parameters, std::back_inserter(aims.focus),
                         [&](int i) { return std::ranges::count(held, i) == 0; });
  }
  std::ranges::sort(aims.focus);
  sought_ = &each_parameter_.emplace(aims, parts.dynamics, parts.information);
}

void RecedingHorizon::choose(const Context& context, VectorIn x, VectorOut u) {
  if (phase_ == 0) begin_round(context, x);
  // The last step of a round is left to the scores, which must all go by the same M.
  const int steps = std::max(round_ - 1, 1);
  follow(std::min(phase_ + 1, steps) * strides_ / steps, (context.step - phase_) / tick());
  if (++phase_ < round_) {
    u = search_.kept.col((phase_ - 1) / tick());
    return;
  }
  const auto chosen = search_.candidate(best_plan(context.step));
  const int played = round_ / tick();
  u = chosen.col(played - 1);
  search_.advance(chosen, search_.kept.rightCols(played));
  phase_ = 0;
  const auto steps_so_far = static_cast<double>(std::min(context.step + 1, kPaceSteps));
  pace_ += std::min(round_ / steps_so_far, 1.0) * (forecast_->stride() - pace_);
}

void RecedingHorizon::hold(VectorIn u) {
  search_.kept.colwise() = u;
  phase_ = 0;
}

/// A plant that is sampled fast needs a longer horizon than a plan has room for in steps. But no
/// such horizon is longer than the run so far.
void RecedingHorizon::choose_stride(const Context& context) {
  const bool is_first = pace_ == 0;
  if (is_first) pace_ = forecast_->stride();
  const double wanted = kStrideShare * pace_;
  const double allowed = std::min(wanted, static_cast<double>(context.step) / strides_);
  const bool coarse = round_ > 1 && allowed > (coarse_ != 0 ? 1 : 2) * longest_stride();
  const bool changes = coarse != (std::exchange(coarse_, coarse ? 1 : 0) != 0);
  const double ticks = std::round(coarse ? allowed / round_ : wanted);
  stride_ = static_cast<int>(std::clamp<double>(ticks, 1, longest_stride()));
  const bool is_idle = is_first && search_.kept.col(0) == limits_.least();
  if (changes || is_idle) search_.write_wave(context.generator, timescale(), 0, search_.kept);
}

void RecedingHorizon::begin_round(const Context& context, VectorIn x) {
  forecast_->begin(x);
  choose_stride(context);
  const int agreed = round_ > 1 ? round_ / tick() : 0;
  search_.propose_waves(context.generator, timescale());
  for (int c = 0; c < search_.count(); ++c)
    search_.candidate(c).leftCols(agreed) = search_.kept.leftCols(agreed);
  ahead_ = 0;
  risks_.setZero();
  std::ranges::fill(safe_strides_, 0);
  asked_ = history_.asked() - limits_.nominal();
  limits_.confine(asked_);
  reached_.rowwise() = asked_.transpose();
}

/// A plan is worth what it teaches until it would pass a bound or meet an end stop. If nothing
/// tells the plans apart, the last one, a fresh draw, wins.
int RecedingHorizon::best_plan(std::int64_t step) {
  if (each_parameter_) each_parameter_->aim(information_, step);
  const auto score = [&](int c, const PlanSearch::Score& /*best*/) -> PlanSearch::Score {
    const auto features = forecast_->features(c, safe_strides_[c]);
    const bool teaches = features.cols() > 0 && GramInverse::can_take(features);
    const double safe = static_cast<double>(safe_strides_[c]) / strides_;
    return {teaches ? -sought_->gain(features) - shape_gain(c, safe, step) : 0, risks_[c]};
  };
  return search_.choose(PlanSearch::Ties::last, score).index;
}

/// Under a controller, the input takes all sizes anyway.
double RecedingHorizon::shape_gain(int plan, double share, std::int64_t step) {
  if (shapes_ == nullptr || law_.adds()) return 0;
  shapes_->begin_plan();
  const auto inputs = search_.candidate(plan);
  const double age = static_cast<double>(step + 1) / tick();
  for (Eigen::Index j = 0; j < inputs.rows(); ++j) {
    const double rate = tick() * limits_.rate()[j];
    double input = history_.asked()[j];
    for (int t = (round_ - 1) / tick(); t < share * ahead_; ++t) {
      input = std::clamp(inputs(j, t), input - rate, input + rate);
      shapes_->plan(j, input, tick() * age / (age + t));
    }
  }
  return shapes_->gain();
}

void RecedingHorizon::serialize(Archive& archive) {
  search_.serialize_amplitude(archive);
  archive.number(pace_);
  archive.numbers(search_.kept);
}

std::string RecedingHorizon::shape() const {
  return fmt::format("{} plans of {} strides in {} steps", search_.count(), strides_, round_);
}

void RecedingHorizon::serialize_work(Archive& archive) {
  archive.integer(coarse_, 0, 1);
  archive.integer(phase_, 0, round_ - 1);
  if (phase_ == 0) return;
  archive.integer(stride_, 1, longest_stride());
  forecast_->serialize(archive);
  archive.integer(ahead_, 0, forecast_->steps() * stride_);
  for (Matrix* values : {&search_.candidates, &reached_}) archive.numbers(*values);
  serialize_unbounded(archive, risks_);
  for (int& safe : safe_strides_) archive.integer(safe, 0, forecast_->steps());
}

/// Each plan has its mean input in each stride. The strides are fixed in time, so a plan is judged
/// alike from one round to the next. The rate limit acts as if the nominal input stood still.
void RecedingHorizon::follow(int strides, std::int64_t first_tick) {
  while (forecast_->steps() < strides) {
    const int ticks =
        forecast_->steps() == 0
            ? 1
            : stride_ - static_cast<int>((first_tick + ahead_ + stride_ * round_) % stride_);
    for (int c = 0; c < search_.count(); ++c) {
      for (Eigen::Index j = 0; j < means_.cols(); ++j) {
        const double rate = tick() * limits_.rate()[j];
        double sum = 0, input = reached_(c, j);
        for (const double wanted : search_.candidate(c).row(j).segment(ahead_, ticks)) {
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
    // Plans that are made seldom keep some slack anyway, so they leave the margin to the filter.
    if (region_ != nullptr && round_ > 1) region_->add_excesses(forecast_->points(), risks_);
    if (region_ != nullptr && round_ == 1) region_->add_violations(forecast_->points(), risks_);
    stops_.add_violations(forecast_->points(), risks_);
    for (int c = 0; c < search_.count(); ++c) {
      if (risks_[c] == 0) safe_strides_[c] = forecast_->steps();
    }
  }
}

}  // namespace flexplore::detail
