#include "plan/safety/safety_filter.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "support/require.hpp"

namespace flexplore::detail {
namespace {

/// More outputs would take too many samples to regress on.
constexpr std::size_t kMostWatched = 16;
/// So much of a delay is part of the linear model. The rest is bridged by its prediction, which the
/// tube takes to be right.
constexpr int kMostRegressedDelay = 16;
/// A burst of spikes is at most so long, and each is at least so many rooms off.
constexpr int kLongestBurst = 3;
constexpr double kSpikeRooms = 4;
/// After a lost sample, a rig that is this near to where it should be has gone on as before.
constexpr double kNearRooms = 0.1;
constexpr double kLargestOutput = 1e20;

/// A pulse should move the plant by this share of the way to a bound. It ends at twice that.
constexpr double kPulseShare = 0.25;
/// Friction lets a plant creep long before it moves, and a model of that would be far too slow. So
/// an answer must go this share of the way, beyond the noise, whose range is so many deviations.
constexpr double kAnswerShare = 0.1, kNoiseRange = 4;
/// A plant that has not answered such a dose is slow enough to be watched as it begins to.
constexpr double kLargestFirstDose = 30;
/// The filter is stuck if it has let so little through, over about so many steps.
constexpr double kStuckShare = 0.03, kStuckSteps = 16;
/// An input that is held goes further than a pulse, so at first only this share of the pulses'
/// height is trusted. Each step at the trusted amplitude raises it by this factor.
constexpr double kFirstAmplitude = 0.5, kAmplitudeGrowth = 1.04;
/// The tube alone judges inputs up to this share. A plant that moves by itself ends the pulses
/// early, and would else get next to nothing for hundreds of steps.
constexpr double kLeastAmplitude = 0.05;
/// The model is no better for the backup's inputs, so they may be only this many times as large.
constexpr double kBackupReach = 1.3;
/// The backup's aim moves within so many steps.
constexpr double kAimSteps = 30;
/// The backup's price is the same for a bounded state that is a room from home, for an input of
/// full amplitude, and for a change by this share of that, or by this many times the rate limit.
constexpr double kChangeShare = 0.6, kChangeRates = 1.8;

std::vector<int> watched_states(const std::vector<int>& bounded, const std::vector<int>& read) {
  std::vector<int> all = bounded;
  for (const int k : read) {
    if (std::ranges::count(all, k) == 0) all.push_back(k);
  }
  return all.size() <= kMostWatched ? all : bounded;
}

}  // namespace

SafetyFilter::SafetyFilter(const Planning& planning, Region region, const std::vector<int>& read,
                           int delay, int least_steps)
    : limits_(planning.limits),
      history_(planning.history),
      region_(std::move(region)),
      watched_(watched_states(region_.states(), read)),
      model_(static_cast<int>(watched_.size()), planning.dynamics.model().inputs(),
             std::min(delay, kMostRegressedDelay)),
      backup_(model_),
      tube_(model_, backup_, region_.size(), least_steps),
      paths_(planning, model_, backup_, watched_, region_.size()),
      pulses_(model_.inputs()),
      drive_(limits_),
      sizes_{Vector::Constant(model_.outputs(), HUGE_VAL), limits_.rest(), limits_.rest(),
             Vector::Zero(model_.outputs() + model_.inputs())},
      wanted_walls_(tube_.make_walls()),
      backup_walls_(wanted_walls_),
      other_walls_(wanted_walls_),
      first_outputs_(Vector::Zero(model_.outputs())),
      pending_(Matrix::Zero(model_.inputs(), std::max(delay - kMostRegressedDelay, 0))),
      estimate_(planning.dynamics.model().states()),
      outputs_(first_outputs_),
      input_(drive_.resting),
      wanted_(input_),
      fallback_(input_),
      bounded_(Vector::Zero(region_.size())),
      lowest_(bounded_),
      highest_(bounded_),
      pulse_low_(bounded_),
      pulse_high_(bounded_) {}

void SafetyFilter::begin(const Sight& sight) {
  for (int k = 0; k < model_.outputs(); ++k)
    first_outputs_[k] = std::clamp(sight.read[watched_[k]], -kLargestOutput, kLargestOutput);
  if (phase_ == kUnseen && !limits_.has_had_nominal())
    drive_.resting = sight.is_first ? sight.added : VectorIn(limits_.rest());
  drive_.first_nominal = limits_.nominal();
  drive_.nominal.setZero();
  phase_ = kStarting;
  pulse_low_ = pulse_high_ = bounded_ = first_outputs_.head(region_.size());
  region_.begin(bounded_);
  place_ = region_.clearance(bounded_, bounded_) < 0 ? kBeganOutside : kInside;
  outputs_.setZero();
  input_.setZero();
  model_.stand_at(outputs_, input_);
  model_.forget_all();
  spikes_ = 0;
}

bool SafetyFilter::is_spike() {
  bool is_far = !(outputs_.cwiseAbs().sum() < kLargestOutput);
  const bool is_absurd = is_far;
  for (int k = 0; k < region_.size(); ++k) {
    // A plant that began on its only bound has no room to go by yet.
    const double leap = std::abs(outputs_[k] - model_.latest_output(k));
    is_far = is_far || (region_.has_scale(k) && leap > kSpikeRooms * region_.room()[k]);
  }
  spikes_ = is_far ? std::min(spikes_ + 1, kLongestBurst + 1) : 0;
  return is_absurd || (is_far && spikes_ <= kLongestBurst);
}

void SafetyFilter::observe(const Sight& sight) {
  estimate_ = sight.estimate;
  delay_ = sight.delay;
  if (phase_ == kUnseen) return begin(sight);
  drive_.nominal = limits_.nominal() - drive_.first_nominal;
  input_ = sight.added - drive_.resting;
  for (Eigen::Index j = 0; j < pending_.rows(); ++j) {
    for (Eigen::Index t = pending_.cols() - 1; t >= 0; --t) std::swap(input_[j], pending_(j, t));
  }
  const Vector& expected = model_.expect(input_);
  for (int k = 0; k < model_.outputs(); ++k)
    outputs_[k] = sight.read[watched_[k]] - first_outputs_[k];
  if (is_spike()) {
    const bool can_tell = phase_ != kStarting && expected.cwiseAbs().sum() < kLargestOutput;
    for (int k = 0; k < model_.outputs(); ++k)
      outputs_[k] = can_tell ? expected[k] : model_.latest_output(k);
    tube_.drop_check();
    return model_.follow(outputs_, drive_.nominal, false);
  }
  // It may have been the first reading that was wild.
  if (spikes_ > 0 && phase_ == kStarting) return begin(sight);

  const int b = region_.size();
  bounded_ = (outputs_ + first_outputs_).head(b);
  const bool follows = sight.follows && spikes_ == 0;
  if (follows ||
      ((outputs_ - expected).head(b).array().abs() < kNearRooms * region_.room().array()).all()) {
    if (tube_.check(input_, outputs_))
      paths_.check(delay_, bounded_, tube_.errors(), region_.room());
    model_.follow(outputs_, drive_.nominal, follows && is_released_ == 0);
  } else {
    model_.stand_at(outputs_, input_);
    tube_.drop_check();
  }
  note_place(sight.doubts);
}

void SafetyFilter::note_place(VectorIn doubts) {
  region_.observe(bounded_, doubts);
  const bool is_inside = region_.clearance(bounded_, bounded_) >= 0;
  place_ = is_inside ? kInside : place_ == kInside ? kPassed : place_;
  if (phase_ == kFiltering) return;
  pulse_low_ = pulse_low_.cwiseMin(bounded_);
  pulse_high_ = pulse_high_.cwiseMax(bounded_);
}

double SafetyFilter::moved(double noises) const {
  double most = 0;
  for (int k = 0; k < region_.size(); ++k) {
    const double range = pulse_high_[k] - pulse_low_[k] - noises * model_.noise(k);
    most = std::max(most, range / std::min(region_.gap(k), region_.room()[k]));
  }
  return most;
}

bool SafetyFilter::has_answered() const {
  const bool is_clear =
      moved(kNoiseRange) >= kAnswerShare || pulses_.share() == 1 || place_ != kInside;
  return model_.is_ready() && ((model_.knows_inputs() && is_clear) || moved() > kPulseShare ||
                               pulses_.dose() > kLargestFirstDose);
}

/// The rig may rest near a bound, or at the end of an input's range, where there is no room to
/// brake. So until it is to rest, the backup makes for the middle of the samples. The linear model
/// is best there, too.
void SafetyFilter::move_aims(bool rests, double pace) {
  for (int k = 0; k < region_.size(); ++k) {
    const double middle =
        region_.towards_middle(k, first_outputs_[k] + model_.mean(model_.output_head(k)));
    const double aim = (rests ? region_.home(k) : middle) - first_outputs_[k];
    sizes_.aims[k] += pace * (aim - sizes_.aims[k]);
  }
  for (int j = 0; j < model_.inputs(); ++j) {
    // Where the resting input has room on both sides, it stays.
    const double middle = (drive_.low[j] + drive_.high[j]) / 2;
    const double mean =
        std::clamp(model_.mean(model_.input_head(j)), std::min(middle, 0.0), std::max(middle, 0.0));
    double& aim = sizes_.aims[model_.outputs() + j];
    aim += pace * ((rests ? 0 : mean) - aim);
  }
}

void SafetyFilter::prepare(bool rests) {
  drive_.read(limits_, history_.asked());
  clearance_ = region_.clearance(bounded_, bounded_);
  is_hopeless_ = false;

  const bool has_ended = pulses_.is_between() || moved() > 2 * kPulseShare;
  const bool answers = phase_ == kStarting && has_ended && has_answered();
  if (answers) amplitude_ = std::max(kFirstAmplitude * pulses_.share(), kLeastAmplitude);
  if (answers || (phase_ == kPulsing && has_ended)) {
    phase_ = kFiltering;
    pulses_.stop();
  }
  if (phase_ == kStarting) return;
  age_ += 1;
  move_aims(rests, answers ? 1 : 1 / kAimSteps);
  sizes_.outputs.head(region_.size()) = region_.room();
  sizes_.inputs = ((drive_.high - drive_.low) / 2).cwiseMax(1e-100);
  sizes_.changes = (kChangeShare * sizes_.inputs).cwiseMin(kChangeRates * drive_.rate);
  if (place_ == kInside) drive_.cut_to(kBackupReach * amplitude_);
  backup_.kind = Backup::Kind::newest;
  backup_.improve(sizes_, answers);
  tube_.start(pending_);
  if (spikes_ > 0) tube_.drop_check();
  if (tube_.has_begun_check()) paths_.begin_check(estimate_);
  tube_.write_backup(drive_, fallback_);
}

bool SafetyFilter::pulse(Generator& generator) {
  const int b = region_.size();
  const bool is_calm = ((outputs_ - sizes_.aims.head(outputs_.size())).head(b).array().abs() <
                        kPulseShare * region_.room().array())
                           .all();
  // A model that is too unsure to allow anything, or so wrong that the backup holds the rig
  // outside, would never learn better.
  // The pulses wait for the rig to calm down, but not for ever.
  const double least = place_ != kInside || is_calm ? kStuckShare : kStuckShare * kStuckShare;
  if (phase_ == kFiltering && allowed_ < least) {
    phase_ = kPulsing;
    allowed_ = 2 * kStuckShare;
  }
  if (phase_ == kFiltering) return false;
  if (pulses_.is_between()) {
    pulses_.begin(drive_, moved() / kPulseShare, generator);
    pulse_low_ = pulse_high_ = bounded_;
  }
  pulses_.play(wanted_);
  // Nothing checks a pulse, so a backup that has not been found safe stays out of it.
  if (phase_ == kPulsing)
    wanted_ +=
        place_ == kInside ? VectorIn(sizes_.aims.tail(model_.inputs())) : VectorIn(fallback_);
  return true;
}

double SafetyFilter::clearance_of(const Matrix& low, const Matrix& high, int steps) {
  if (steps == 0) return -HUGE_VAL;
  lowest_ = first_outputs_.head(region_.size()) + low.leftCols(steps).rowwise().minCoeff();
  highest_ = first_outputs_.head(region_.size()) + high.leftCols(steps).rowwise().maxCoeff();
  return region_.clearance(lowest_, highest_);
}

bool SafetyFilter::expects_to_pass() {
  const Matrix& path = backup_walls_.middle;
  // A young model's forecasts often run away in the end, so far from a bound only their start
  // counts.
  const int steps = Tube::kCheckedSteps / (region_.is_halfway_out(bounded_) ? 1 : 4);
  return clearance_of(path, path, std::min(backup_walls_.steps, steps)) < 0;
}

/// Between the two inputs, each wall moves nearly in proportion. Where the backup's is beyond its
/// limit too, the wanted one must be no further.
double SafetyFilter::safe_share(const Tube::Walls* backed) const {
  using Walls = Tube::Walls;
  double share = wanted_walls_.is_lost ? 0 : 1;
  const int steps =
      std::min(wanted_walls_.steps, (backed != nullptr ? *backed : wanted_walls_).steps);
  const auto keep = [&](Matrix Walls::* wall, int k, double bound, double side) {
    const double limit = side * (bound - first_outputs_[k]);
    for (int t = 0; t < steps && share > 0; ++t) {
      const double to = side * (wanted_walls_.*wall)(k, t);
      const double from = backed != nullptr ? side * (backed->*wall)(k, t) : limit;
      if (to > std::max(limit, from))
        share = std::min(share, std::max(limit - from, 0.0) / (to - from));
    }
  };
  for (int k = 0; k < region_.size(); ++k) {
    keep(&Walls::low, k, region_.floor(k), -1);
    keep(&Walls::high, k, region_.ceiling(k), 1);
    keep(&Walls::middle, k, region_.low()[k], -1);
    keep(&Walls::middle, k, region_.high()[k], 1);
  }
  return share;
}

double SafetyFilter::make_safe() {
  const auto forecast = [&](VectorIn first, int least, Tube::Walls& walls) {
    tube_.roll_out(first, drive_, region_.room(), least, walls);
    paths_.amend({estimate_, delay_, static_cast<int>(pending_.cols()), region_.room()}, first,
                 tube_, drive_, walls);
    return clearance_of(walls.low, walls.high, walls.steps);
  };
  const auto expected = [&](const Tube::Walls& walls) {
    return walls.is_lost ? -HUGE_VAL : clearance_of(walls.middle, walls.middle, walls.steps);
  };
  double wanted = forecast(wanted_, 0, wanted_walls_);
  if (safe_share(nullptr) == 1) {
    clearance_ = std::min(clearance_, wanted);
    backup_.keep();
    return 1;
  }
  double backed = forecast(fallback_, wanted_walls_.steps, backup_walls_);
  // The newest regulator may be worse than the one that made the last input safe, or than none.
  Backup::Kind best = Backup::Kind::newest;
  for (const Backup::Kind kind : {Backup::Kind::kept, Backup::Kind::passive}) {
    if (backed >= (kind == Backup::Kind::kept ? region_.least_margin() : 0)) continue;
    backup_.kind = kind;
    tube_.write_backup(drive_, input_);
    const double other = forecast(input_, backup_walls_.steps, other_walls_);
    // Of two tubes that do not fit, the widths say little.
    const bool is_better = std::max(other, backed) >= 0
                               ? other > backed
                               : expected(other_walls_) > expected(backup_walls_);
    if (!is_better) continue;
    std::swap(other_walls_, backup_walls_);
    fallback_ = input_;
    backed = other;
    best = kind;
  }
  backup_.kind = best;
  if (backed >= 0) backup_.keep();
  if (best != Backup::Kind::newest) wanted = forecast(wanted_, backup_walls_.steps, wanted_walls_);
  const double share = backed < 0 ? 0 : safe_share(&backup_walls_);
  is_hopeless_ = expects_to_pass();
  clearance_ =
      std::min(clearance_, std::lerp(std::max(backed, -1.0), std::max(wanted, -1.0), share));
  if (share == 1) return 1;
  wanted_ = fallback_ + share * (wanted_ - fallback_);
  backup_steps_ += 1;
  return share;
}

bool SafetyFilter::steer(Generator& generator, VectorOut u) {
  is_released_ = 0;
  prepare(false);
  if (!pulse(generator)) {
    wanted_ = u - drive_.resting;
    const double size = drive_.share_of(wanted_);
    const bool is_large = amplitude_ < 1 && size > amplitude_;
    if (is_large) wanted_ *= amplitude_ / size;
    const double share = make_safe();
    if ((is_large && share > 0.5) || drive_.share_of(wanted_) > amplitude_)
      amplitude_ = std::min(amplitude_ * kAmplitudeGrowth, 1.0);
    allowed_ += (share - allowed_) / kStuckSteps;
    if (share == 1 && !is_large) return false;
  }
  u = drive_.resting + wanted_;
  return true;
}

bool SafetyFilter::rest(bool is_still, VectorOut u) {
  prepare(true);
  wanted_.setZero();
  if (phase_ == kStarting) {
    // A pulse that was cut off would leave an integrator moving.
    is_released_ = pulses_.is_between() ? 1 : 0;
    if (is_released_ == 0) pulses_.play(wanted_);
  } else {
    phase_ = kFiltering;
    pulses_.stop();
    if (!is_still) wanted_ = fallback_;
    make_safe();
    backup_steps_ += is_still ? 0 : 1;
    is_released_ = is_still && !is_hopeless_ && place_ == kInside ? 1 : 0;
    if (is_released_ != 0) wanted_.setZero();
  }
  u = drive_.resting + wanted_;
  return is_released_ != 0 && place_ == kInside;
}

Safety SafetyFilter::status() const {
  return {clearance_, static_cast<std::int64_t>(backup_steps_)};
}

std::string_view SafetyFilter::warning() const {
  if (place_ == kBeganOutside) {
    return "the rig has started outside its state bounds. It gets small pulses until it answers, "
           "and is then steered inside";
  }
  if (place_ == kPassed) {
    return "a state has passed its bound, and is being steered back. Check that the resting input, "
           "or your controller, holds the rig inside";
  }
  return is_hopeless_ ? "the state bounds may not be kept: even the backup is expected to pass one"
                      : "";
}

std::string SafetyFilter::shape() const {
  std::size_t hash = 0;
  for (const int k : watched_) hash = 31 * hash + static_cast<std::size_t>(k);
  return fmt::format("{} bounds on {} outputs ({:x}), {} late", region_.size(), model_.outputs(),
                     hash, pending_.cols());
}

void SafetyFilter::serialize(Archive& archive) {
  region_.serialize(archive);
  model_.serialize(archive);
  backup_.serialize(archive);
  tube_.serialize(archive);
  paths_.serialize(archive);
  pulses_.serialize(archive);
  archive.numbers(pending_);
  for (Vector* part : {&first_outputs_, &sizes_.aims, &drive_.resting, &drive_.first_nominal,
                       &bounded_, &pulse_low_, &pulse_high_})
    archive.numbers(*part);
  archive.integer(phase_, kUnseen, kPulsing);
  archive.integer(place_, kInside, kPassed);
  archive.integer(spikes_, 0, kLongestBurst + 1);
  archive.integer(is_released_, 0, 1);
  for (double* part : {&amplitude_, &allowed_, &age_, &backup_steps_}) {
    archive.number(*part);
    require_between("a count or a share in the checkpoint", *part, 0.0, 1e18);
  }
}

}  // namespace flexplore::detail
