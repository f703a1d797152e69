#include "estimate/prediction_errors.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>

#include "model/roles.hpp"
#include "model/state.hpp"
#include "model/state_space.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

/// A physical constant is known to this share of itself, and a weight to this much.
constexpr double kConstantDeviation = 0.5;
constexpr double kWeightDeviation = 0.5;
/// The built-in network's own part starts small, so that the linear part explains what it can.
constexpr double kOutDeviation = 0.1;
/// That part has been fitted already.
constexpr double kFittedDeviation = 0.15;
/// In one move, a parameter changes by at most this share of itself, or of its deviation.
constexpr double kLongestMove = 0.5;

/// The passes leave out the slope of the filter's gain, so their steps are not exact descent.
constexpr double kCostSlack = 3;
constexpr int kMostHalvings = 3;
constexpr double kSettledGain = 0.02;

constexpr double kMostNoiseShrinking = 0.1;
constexpr double kMostNoiseGrowth = 1e4;
/// A disturbance that is not there would make the filter forget what a long run can tell. So one
/// must show by this many standard errors, unless it is already that large. Chance reaches three
/// once in 740 tries. Twenty passes over two states try 40 times, so by Bonferroni's bound about
/// one such run in twenty finds a disturbance that is not there.
constexpr double kDisturbanceEvidence = 3;
/// One that is expected keeps this many. From far below that, scoring would take many passes to
/// find it, and meanwhile the errors would be much too small.
constexpr double kLeastExpectedDisturbance = 0.1;
constexpr double kMostSpreadGrowth = 3;
/// A guess that is nearly right is off by this share of the spread.
constexpr double kTrustedSpread = 0.01;
constexpr int kNoiseSweeps = 12;

constexpr std::array kRivalDelays{2.0, 5.0,  9.0, 0.0,  14.0, 3.5,  20.0,
                                  7.0, 26.0, 1.0, 11.5, 17.0, 31.0, 23.0};
constexpr double kRivalMargin = 8;

}  // namespace

Prior::Prior(const Model& model, const ParameterBounds& limits, int sensors,
             const std::vector<double>& noise, double strength)
    : origin(model.parameters()),
      deviations(physical_sizes(model, origin)),
      held(limits.fixed(model)),
      bounds(limits),
      noise_is_given(!noise.empty()),
      least_noise(Vector::Zero(sensors)),
      least_spread(Vector::Zero(model.states())) {
  deviations =
      (deviations.array() > 1e-100).select(kConstantDeviation * deviations, kWeightDeviation);
  const auto network = StateSpace::of(model);
  if (network) {
    network->part(deviations, StateSpace::kOut).setConstant(kOutDeviation);
    network->part(deviations, StateSpace::kLinear).setConstant(kFittedDeviation);
  }
  deviations /= std::sqrt(strength);
  if (!noise_is_given) return;
  require_size("noise", std::ssize(noise), sensors);
  least_noise = Vector::Map(noise.data(), sensors).cwiseMax(1e-100).cwiseMin(1e100).cwiseAbs2();
}

void Prior::write_precision(VectorIn theta, VectorOut precision) const {
  precision = deviations.cwiseMax((theta - origin).cwiseAbs()).cwiseAbs2().cwiseInverse();
  for (const int i : held) precision[i] = 1e60;
}

void Prior::write_next(const Track::Belief& belief, GramInverse& information, VectorOut next) {
  const Vector& theta = belief.at.theta;
  next = theta + belief.step;
  bounds.project(next, information);
  const double moves =
      ((next - theta).array().abs() / theta.array().abs().max(deviations.array())).maxCoeff();
  if (moves > kLongestMove) next = theta + kLongestMove / moves * (next - theta);
  for (const int i : held) next[i] = theta[i];
  if (!can_be_parameters(next)) next = theta;
  bounds.clamp(next);
}

void Prior::serialize(Archive& archive) {
  for (Vector* part : {&origin, &deviations, &least_spread}) archive.numbers(*part);
  require(deviations.minCoeff() > 0, "the deviation of a parameter is not positive");
  // Given noise is this run's own, as its limits are.
  Vector stored = least_noise;
  archive.numbers(stored);
  if (!noise_is_given) least_noise = stored;
}

Review::Review(const Plant& plant, Prior& prior, const GramInverse& shape, int jumps)
    : plant_(plant),
      prior_(prior),
      information_(shape),
      track_(plant, information_, true),
      trial_(track_.belief.at),
      accepted_(trial_),
      starts_(jumps, track_.tally.start),
      next_starts_(starts_),
      precision_(prior.origin.size()),
      change_(trial_.noise.size()) {}

void Review::restart(const Hypothesis& hypothesis) {
  trial_ = accepted_ = hypothesis;
  accepted_samples_ = cursor_ = halvings_ = is_rival_ = known_jumps_ = 0;
}

void Review::trust_guesses(const Samples& samples) {
  for (int t = 0; t < samples.size() && known_jumps_ < std::ssize(starts_); ++t) {
    if (!samples[t].is_jump()) continue;
    Track::Start& start = starts_[known_jumps_++];
    start.theta = trial_.theta;
    start.x = samples[t].point.head(start.x.size());
    start.covariance = (kTrustedSpread * trial_.spread).cwiseAbs2().asDiagonal();
    start.sensitivity.setZero();
  }
}

void Review::inherit_starts(const Review& other) {
  starts_ = other.starts_;
  known_jumps_ = other.known_jumps_;
}

void Review::begin_pass(const Samples& samples, int first, const Base* base) {
  Track::Belief& belief = track_.belief;
  if (base != nullptr) {
    belief = base->belief;
    information_ = base->information;
    track_.recentre(trial_.theta);
  } else {
    prior_.write_precision(trial_.theta, precision_);
    information_.restart(precision_);
    belief.step = prior_.origin - trial_.theta;
    belief.presence.setOnes();
  }
  belief.at = trial_;
  if (is_rival_ != 0) {
    belief.at.noise = accepted_.noise;
    belief.at.delay = kRivalDelays.at(turn_);
  }
  if (base == nullptr) track_.begin(samples[first].point.head(belief.x.size()));
  track_.tally.clear();
  jumps_ = 0;
}

void Review::keep_start() {
  if (jumps_ > 0 && jumps_ <= std::ssize(starts_)) next_starts_[jumps_ - 1] = track_.tally.start;
}

void Review::take(const Samples::Sample& sample) {
  if (!sample.is_jump()) return void(track_.take(sample));
  keep_start();
  track_.take(sample, jumps_ < known_jumps_ ? &starts_[jumps_] : nullptr);
  ++jumps_;
}

bool Review::work(const Samples& samples, int first, const Base* base, int budget) {
  for (bool active = false; budget > 0; --budget) {
    if (cursor_ == 0) begin_pass(samples, first, base);
    if (cursor_ == 0 || !active) track_.activate();
    active = true;
    take(samples[std::min(first + cursor_++, samples.size() - 1)]);
    if (cursor_ == accepted_samples_) is_rival_ != 0 ? judge_rival() : judge_trial();
    if (cursor_ > 0 && first + cursor_ >= samples.size()) {
      propose();
      return true;
    }
  }
  return false;
}

/// A trial that is worse than the last on the same samples went too far. One that has only left
/// the floor of a curved valley has not: the next step takes it back down.
void Review::judge_trial() {
  const Track::Tally& tally = track_.tally;
  const double worse = std::min(tally.cost - accepted_cost_, tally.best_cost - accepted_best_cost_);
  if (worse <= kCostSlack || halvings_ == kMostHalvings) return;
  // It may be the starts that are wrong.
  if (++halvings_ == kMostHalvings) known_jumps_ = 0;
  trial_.theta = (trial_.theta + accepted_.theta) / 2;
  trial_.noise = trial_.noise.cwiseProduct(accepted_.noise).cwiseSqrt();
  trial_.delay = (trial_.delay + accepted_.delay) / 2;
  cursor_ = 0;
}

/// A rival that wins goes on as the trial.
void Review::judge_rival() {
  is_rival_ = 0;
  turn_ = (turn_ + 1) % static_cast<int>(kRivalDelays.size());
  if (!(track_.tally.best_cost < accepted_best_cost_ - kRivalMargin)) cursor_ = 0;
}

void Review::propose() {
  Track::Belief& belief = track_.belief;
  const Track::Tally& tally = track_.tally;
  trial_ = accepted_ = belief.at;
  accepted_cost_ = tally.cost;
  accepted_best_cost_ = tally.best_cost;
  accepted_samples_ = std::exchange(cursor_, 0);
  keep_start();
  starts_.swap(next_starts_);
  known_jumps_ = std::min(jumps_, static_cast<int>(starts_.size()));
  halvings_ = 0;
  is_rival_ = seeks_delay ? 1 : 0;
  gain_ = 0;

  if (plant_.dynamics.delay_line().open && learns) {
    const double move = std::clamp(tally.delay_score / (tally.delay_information + 1), -1.0, 1.0);
    belief.at.delay += move;
    track_.activate();
    trial_.delay = belief.at.delay = plant_.dynamics.delay_line().delay;
    const double moved = trial_.delay - accepted_.delay;
    belief.step -= moved * tally.theta_by_delay;
    belief.x += moved * belief.sensitivity.bottomRows(1).transpose();
    gain_ += moved * moved * tally.delay_information;
  }
  if (learns) {
    prior_.write_next(belief, information_, trial_.theta);
    precision_ = trial_.theta - accepted_.theta;
    gain_ += information_.squared_length(precision_);
  }
  propose_noise();
  trial_.spread = (tally.squares / tally.samples)
                      .cwiseSqrt()
                      .cwiseMin(kMostSpreadGrowth * accepted_.spread)
                      .cwiseMax(prior_.least_spread);
}

/// Maximises the quadratic model of the likelihood within bounds, by coordinates.
void Review::propose_noise() {
  const Track::Tally& tally = track_.tally;
  const Eigen::Index sensors = prior_.least_noise.size();
  const Vector& noise = accepted_.noise;
  change_.setZero();
  for (int sweep = 0; sweep < kNoiseSweeps; ++sweep) {
    for (Eigen::Index i = prior_.noise_is_given ? sensors : 0; i < noise.size(); ++i) {
      const double information = tally.noise_information(i, i);
      if (!(information > 0)) continue;
      const double root = std::sqrt(information);
      const bool expected = i >= sensors && expects_disturbances;
      const bool doubted = i >= sensors && doubts_disturbances && !expected;
      const double score =
          tally.noise_score[i] - tally.noise_information.col(i).dot(change_) -
          (doubted ? std::max(kDisturbanceEvidence - noise[i] * root, 0.0) * root : 0);
      const double wanted = std::max(noise[i] + change_[i] + score / information,
                                     expected ? kLeastExpectedDisturbance / root : 0);
      const double spread = i < sensors ? 0 : accepted_.spread[i - sensors];
      const double least = std::max(kMostNoiseShrinking * noise[i],
                                    i < sensors ? prior_.least_noise[i] : 1e-24 * spread * spread);
      const double most = i < sensors ? kMostNoiseGrowth * noise[i] : spread * spread;
      change_[i] = std::max(std::min(wanted, most), least) - noise[i];
    }
  }
  trial_.noise = (noise + change_).cwiseMax(1e-200).cwiseMin(1e100);
  if (prior_.noise_is_given) trial_.noise.head(sensors) = prior_.least_noise;
  for (Eigen::Index i = 0; i < noise.size(); ++i) {
    // The noise need not be known as closely as theta.
    gain_ += 0.1 * change_[i] * tally.noise_information.col(i).dot(change_);
  }
}

bool Review::settle(const Samples& samples, int most_passes) {
  seeks_delay = false;
  is_rival_ = 0;
  for (int pass = 0; pass < most_passes; ++pass) {
    work(samples, 0, nullptr, std::numeric_limits<int>::max());
    if (pass > 0 && gain_ < kSettledGain) return true;
  }
  return false;
}

bool Review::settle_delay(const Samples& samples, int most_passes, bool thorough) {
  work(samples, 0, nullptr, samples.size());
  // A delay that is right leaves no slope.
  const Track::Tally& tally = track_.tally;
  const double slope = tally.delay_score * tally.delay_score / (tally.delay_information + 1);
  if (!thorough && slope < kRivalMargin / 2) return true;
  settle(samples, most_passes / 2);
  for (int turn = 0; turn < std::ssize(kRivalDelays); ++turn) {
    if (std::abs(kRivalDelays.at(turn) - accepted_.delay) < 1) continue;
    turn_ = turn;
    is_rival_ = 1;
    work(samples, 0, nullptr, samples.size());
  }
  return settle(samples, most_passes);
}

Matrix Review::innovations(const Samples& samples, Matrix* states) {
  Matrix all(plant_.sensors.size(), samples.size());
  if (states != nullptr) states->resize(track_.belief.x.size(), samples.size());
  begin_pass(samples, 0, nullptr);
  track_.activate();
  for (int t = 0; t < samples.size(); ++t) {
    take(samples[t]);
    all.col(t) = track_.innovations();
    if (states != nullptr) states->col(t) = track_.belief.x;
  }
  return all;
}

void Review::serialize(Archive& archive) {
  track_.belief.serialize(archive);
  track_.tally.serialize(archive);
  information_.serialize(archive);
  trial_.serialize(archive);
  accepted_.serialize(archive);
  archive.number(accepted_cost_);
  archive.number(accepted_best_cost_);
  archive.integer(accepted_samples_, 0, 1 << 30);
  archive.integer(cursor_, 0, 1 << 30);
  archive.integer(halvings_, 0, kMostHalvings);
  archive.integer(turn_, 0, static_cast<int>(kRivalDelays.size()) - 1);
  archive.integer(is_rival_, 0, 1);
  const auto room = static_cast<int>(starts_.size());
  archive.integer(known_jumps_, 0, room);
  archive.integer(jumps_, 0, 1 << 30);
  for (int i = 0; i < known_jumps_; ++i) starts_[i].serialize(archive);
  for (int i = 0; i < std::min(jumps_ - 1, room); ++i) next_starts_[i].serialize(archive);
}

}  // namespace flexplore::detail
