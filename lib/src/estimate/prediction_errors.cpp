#include "estimate/prediction_errors.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <utility>

#include "estimate/evidence.hpp"

namespace flexplore::detail {
namespace {

/// A trial may cost this much more, as the steps are not exact descent.
constexpr double kCostSlack = 3;
/// A row of the backward sweep, in samples of the filter.
constexpr double kSweepCost = 0.5;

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
/// In spreads. A disturbance below this is lost in rounding.
constexpr double kNoDisturbance = 1e-12;
constexpr double kMostSpreadGrowth = 3;
/// A guess that is nearly right is off by this share of the spread.
constexpr double kTrustedSpread = 0.01;
constexpr int kNoiseSweeps = 12;

}  // namespace

double rival_delay(const DelayLine& delay_line, int turn) {
  const double share = std::fmod((turn + 1) * std::numbers::phi * std::numbers::phi, 1);
  return delay_line.clamped(delay_line.first +
                            share * share * (delay_line.longest() - delay_line.first));
}

PredictionErrors::PredictionErrors(const Plant& plant, Prior& prior, const GramInverse& shape,
                                   Samples& samples, int jumps, int batch)
    : plant_(plant),
      prior_(prior),
      samples_(samples),
      information_(shape),
      score_(plant, samples.capacity()),
      filter_(plant, information_, &score_),
      steps_(plant.dynamics, batch),
      accepted_(filter_.belief.at),
      planned_(accepted_),
      trial_(accepted_),
      starts_(jumps, filter_.tally.start),
      next_starts_(starts_),
      precision_(prior.origin.size()),
      change_(trial_.noise.size()),
      noise_information_(Matrix::Zero(change_.size(), change_.size())) {}

void PredictionErrors::restart(const Hypothesis& hypothesis) {
  trial_ = accepted_ = hypothesis;
  accepted_samples_ = passes_ = cursor_ = is_rival_ = is_planned_ = known_jumps_ = 0;
}

void PredictionErrors::trust_guesses() {
  for (int t = 0; t < samples_.size() && known_jumps_ < std::ssize(starts_); ++t) {
    if (!samples_[t].is_jump()) continue;
    KalmanFilter::Start& start = starts_[known_jumps_++];
    start.theta = trial_.theta;
    start.x = samples_[t].point.head(start.x.size());
    start.covariance = (kTrustedSpread * trial_.spread).cwiseAbs2().asDiagonal();
    start.sensitivity.setZero();
  }
}

void PredictionErrors::write_starts(Samples& copy) const {
  const auto d = static_cast<int>(trial_.spread.size());
  for (int t = 0, jump = 0; t < copy.size(); ++t) {
    if (!copy[t].is_jump()) continue;
    if (t >= first && jump < known_jumps_) {
      copy.guess(t, d) = starts_[jump++].x;
    } else if (t + 1 < copy.size() && !copy[t + 1].is_jump()) {
      copy.guess(t, d) = copy[t + 1].point.head(d);
    }
  }
}

void PredictionErrors::begin_pass() {
  KalmanFilter::Belief& belief = filter_.belief;
  if (base != nullptr) {
    belief = base->belief;
    information_ = base->information;
    filter_.recentre(trial_.theta);
  } else {
    prior_.write_precision(trial_.theta, precision_);
    information_.restart(precision_);
    belief.step = prior_.origin - trial_.theta;
    belief.presence.setOnes();
  }
  belief.at = trial_;
  if (is_rival_ != 0) {
    belief.at.noise = accepted_.noise;
    belief.at.delay = rival_delay(plant_.dynamics.delay_line(), turn_);
  }
  if (base == nullptr) filter_.begin(samples_[first].point.head(belief.anchor.size()));
  filter_.tally.clear();
  score_.clear(belief.at.filtered_states());
  if (filter_.listener != nullptr) filter_.listener->begin(samples_, first, belief.at);
  jumps_ = 0;
}

void PredictionErrors::keep_start() {
  if (jumps_ > 0 && jumps_ <= std::ssize(starts_)) next_starts_[jumps_ - 1] = filter_.tally.start;
}

/// Each step is linearised at the state that the last pass has found before it.
void PredictionErrors::linearize_from(int index, int count) {
  const Eigen::Index d = trial_.spread.size();
  for (int i = 0; i < count; ++i) {
    const Samples::Sample sample = samples_[index + i];
    steps_.points.row(i) = sample.point.transpose();
    auto state = steps_.points.row(i).head(d).transpose();
    i == 0 ? state = filter_.belief.state() : state = samples_[index + i - 1].point.head(d);
    steps_.durations[i] = sample.is_jump() ? plant_.dynamics.dt() : sample.duration;
  }
  steps_.compute(plant_.dynamics, count, plant_.dynamics.delay_line().open);
}

bool PredictionErrors::sweep(double& budget) {
  for (; budget > 0 && !score_.is_empty(); budget -= kSweepCost) score_.sweep_row();
  return score_.is_empty();
}

bool PredictionErrors::filter_until(int count, double& budget) {
  const auto d = static_cast<int>(trial_.spread.size());
  while (cursor_ < count) {
    if (cursor_ == 0) begin_pass();
    if ((score_.needs_sweep() && !sweep(budget)) || budget <= 0) return false;
    filter_.activate();
    const auto batch = static_cast<int>(std::min<double>(
        std::ceil(budget), std::min<int>(count - cursor_, std::ssize(steps_.durations))));
    linearize_from(first + cursor_, batch);
    if (filter_.listener != nullptr) filter_.listener->add_batch(steps_, batch);
    for (int i = 0; i < batch && budget > 0 && !score_.needs_sweep(); ++i) {
      const int t = first + cursor_++;
      KalmanFilter::Hints hints{&steps_, i, nullptr, false, nullptr};
      if (samples_[t].is_jump()) {
        keep_start();
        if (jumps_ < known_jumps_) hints.start = &starts_[jumps_];
        if (t == 0 && has_first_state && prior_.first_state) hints.first = &*prior_.first_state;
        ++jumps_;
      }
      hints.smooths_start = jumps_ > 0 && jumps_ <= std::ssize(starts_);
      if (filter_.listener != nullptr) filter_.listener->add_sample(samples_[t], i);
      budget -= filter_.take(samples_[t], hints).linearized ? 2 : 1;
      if (!samples_[t].is_jump() && is_rival_ == 0) samples_.guess(t, d) = filter_.belief.state();
      if (innovations != nullptr) innovations->col(t) = filter_.innovations();
    }
  }
  return true;
}

bool PredictionErrors::linearize(double& budget) {
  if (first >= samples_.size() || !filter_until(samples_.size() - first, budget)) return false;
  accepted_ = filter_.belief.at;
  accepted_cost_ = filter_.tally.cost;
  accepted_best_cost_ = filter_.tally.best_cost;
  accepted_samples_ = std::exchange(cursor_, 0);
  passes_ = std::min(passes_ + 1, 2);
  keep_start();
  starts_.swap(next_starts_);
  known_jumps_ = std::min(jumps_, static_cast<int>(starts_.size()));
  is_planned_ = 0;
  if (after_pass) after_pass();
  return true;
}

Objective::Verdict PredictionErrors::propose(double damping, double& budget) {
  if (is_planned_ == 0) {
    if (!sweep(budget)) return Verdict::paused;
    planned_ = accepted_;
    const double gain = plan_step() + plan_noise();
    trial_ = planned_;
    is_planned_ = 1;
    is_rival_ = seeks_delay ? 1 : 0;
    // The first pass has only guessed the starts.
    return gain < tolerance && (passes_ > 1 || starts_.empty()) ? Verdict::converged
                                                                : Verdict::good;
  }
  const double share = 1 / damping;
  trial_.theta = accepted_.theta + share * (planned_.theta - accepted_.theta);
  trial_.noise = accepted_.noise.array().pow(1 - share) * planned_.noise.array().pow(share);
  trial_.delay = accepted_.delay + share * (planned_.delay - accepted_.delay);
  // It may be the starts that are wrong.
  if (damping * kSchedule.rise >= kSchedule.most) known_jumps_ = 0;
  cursor_ = 0;
  return Verdict::good;
}

/// A trial that is worse than the last on the same samples went too far. One that has only left
/// the floor of a curved valley has not: the next step takes it back down.
Objective::Verdict PredictionErrors::evaluate(double& budget) {
  const KalmanFilter::Tally& tally = filter_.tally;
  const int count = std::min(accepted_samples_, samples_.size() - first);
  if (is_rival_ != 0) {
    if (!filter_until(count, budget)) return Verdict::paused;
    is_rival_ = 0;
    turn_ = (turn_ + 1) % (1 << 20);
    if (tally.best_cost < accepted_best_cost_ - kEvidence) return Verdict::good;
    cursor_ = 0;
  }
  if (!filter_until(count, budget)) return Verdict::paused;
  const double worse = std::min(tally.cost - accepted_cost_, tally.best_cost - accepted_best_cost_);
  // A wider guess costs up to this at each jump, whatever the step is worth.
  const double widening =
      2 * (trial_.spread.array() / accepted_.spread.array()).max(1.0).log().sum();
  return worse <= kCostSlack + jumps_ * widening ? Verdict::good : Verdict::bad;
}

/// Returns what it promises to gain, for each parameter.
double PredictionErrors::plan_step() {
  const KalmanFilter::Tally& tally = filter_.tally;
  planned_.spread = (tally.squares / std::max(tally.samples, 1.0))
                        .cwiseSqrt()
                        .cwiseMin(kMostSpreadGrowth * accepted_.spread)
                        .cwiseMax(prior_.least_spread);
  if (!learns) return 0;
  double moved = 0;
  if (const DelayLine& delay_line = plant_.dynamics.delay_line(); delay_line.open) {
    // The slope in the delay holds within one step.
    const double move = std::clamp(tally.delay_score / (tally.delay_information + 1), -1.0, 1.0);
    if (std::isfinite(move)) planned_.delay = delay_line.clamped(accepted_.delay + move);
    moved = planned_.delay - accepted_.delay;
  }
  precision_ = filter_.belief.step - moved * tally.theta_by_delay;
  prior_.write_next(accepted_.theta, precision_, information_, planned_.theta);
  precision_ = planned_.theta - accepted_.theta + moved * tally.theta_by_delay;
  return information_.squared_length(precision_) / static_cast<double>(precision_.size()) +
         moved * moved * tally.delay_information;
}

double PredictionErrors::significance(Eigen::Index index) const {
  return planned_.noise[index] * std::sqrt(noise_information_(index, index));
}

double PredictionErrors::noise_doubt() const {
  double clearest = 0;
  for (Eigen::Index k = 0; k < planned_.spread.size(); ++k)
    clearest = std::max(clearest, significance(planned_.sensors() + k));
  return clearest > 1 ? 1 + 1 / clearest : 1;
}

/// Maximises the quadratic model of the likelihood within bounds, by coordinates. Returns what
/// that promises to gain.
double PredictionErrors::plan_noise() {
  const Eigen::Index p = accepted_.sensors(), d = accepted_.spread.size();
  const Eigen::Index count = p + accepted_.filtered_states();
  const Vector& noise = accepted_.noise;
  score_.write_information(noise_information_);
  change_.setZero();
  for (int sweep = 0; sweep < kNoiseSweeps; ++sweep) {
    for (Eigen::Index i = prior_.noise_is_given ? p : 0; i < count; ++i) {
      const double information = noise_information_(i, i);
      if (!(information > 0)) continue;
      const double root = std::sqrt(information);
      const bool expected = i >= p && i < p + d && prior_.expects_disturbances;
      const bool doubted = i >= p && !expected;
      const double score =
          score_.score(i) - noise_information_.col(i).dot(change_) -
          (doubted ? std::max(kDisturbanceEvidence - noise[i] * root, 0.0) * root : 0);
      const double wanted = std::max(noise[i] + change_[i] + score / information,
                                     expected ? kLeastExpectedDisturbance / root : 0);
      const double spread = i < p ? 0 : accepted_.spread[(i - p) % d];
      const double least =
          std::max(kMostNoiseShrinking * noise[i],
                   i < p ? prior_.least_noise[i] : std::pow(kNoDisturbance * spread, 2));
      const double most = i < p ? kMostNoiseGrowth * noise[i] : spread * spread;
      change_[i] = std::max(std::min(wanted, most), least) - noise[i];
    }
  }
  planned_.noise = (noise + change_).cwiseMax(1e-200).cwiseMin(1e100);
  if (prior_.noise_is_given) planned_.sensor_noise() = prior_.least_noise;

  // A drifting load shows first as a disturbance. Until one does, the filter is spared the loads.
  bool disturbed = false;
  for (Eigen::Index i = p; i < count; ++i) disturbed = disturbed || significance(i) > 1;
  if (!disturbed) planned_.drifts().setZero();
  if (disturbed && count == p + d) return HUGE_VAL;
  double slope = 0, curvature = 0;
  for (Eigen::Index i = 0; i < count; ++i) {
    slope += 2 * score_.score(i) * change_[i];
    curvature += change_[i] * noise_information_.col(i).dot(change_);
  }
  // The noise need not be known as closely as theta.
  return 0.1 * std::max(slope - curvature, curvature);
}

/// That version kept a pass of another kind, which starts again.
void PredictionErrors::skip_version_2(Archive& archive) {
  const Eigen::Index d = trial_.spread.size(), noises = trial_.sensors() + d;
  double number = 0;
  const auto skip = [&](std::initializer_list<Eigen::Index> sizes) {
    for (const Eigen::Index size : sizes) {
      Vector values(size);
      archive.numbers(values);
    }
  };
  for (int i = 0; i < 6; ++i) archive.number(number);
  skip({d, noises, trial_.theta.size(), noises * noises, d * noises, d * d * noises, d * d});
  filter_.tally.start.serialize(archive);
  information_.serialize(archive);
  trial_.serialize(archive);
  accepted_.serialize(archive);
  for (int i = 0; i < 2; ++i) archive.number(number);
  for (int i = 0; i < 5; ++i) archive.integer(cursor_, 0, 1 << 30);
  cursor_ = 0;
}

void PredictionErrors::serialize(Archive& archive) {
  filter_.belief.serialize(archive);
  if (archive.version() < 3) {
    skip_version_2(archive);
  } else {
    filter_.tally.serialize(archive);
    score_.serialize(archive);
    information_.serialize(archive);
    for (Hypothesis* part : {&accepted_, &planned_, &trial_}) part->serialize(archive);
    for (double* cost : {&accepted_cost_, &accepted_best_cost_}) archive.number(*cost);
    for (int* count : {&accepted_samples_, &cursor_}) archive.integer(*count, 0, samples_.size());
    archive.integer(passes_, 0, 2);
    archive.integer(turn_, 0, 1 << 20);
    for (int* flag : {&is_rival_, &is_planned_}) archive.integer(*flag, 0, 1);
  }
  const auto room = static_cast<int>(starts_.size());
  archive.integer(known_jumps_, 0, room);
  archive.integer(jumps_, 0, 1 << 30);
  for (int i = 0; i < known_jumps_; ++i) starts_[i].serialize(archive);
  for (int i = 0; i < std::min(jumps_ - 1, room); ++i) next_starts_[i].serialize(archive);
}

}  // namespace flexplore::detail
