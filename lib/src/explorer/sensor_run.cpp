#include "explorer/sensor_run.hpp"

#include <Eigen/Cholesky>
#include <algorithm>
#include <array>
#include <numeric>

#include "estimate/linear_start.hpp"
#include "explorer/stream.hpp"
#include "model/state.hpp"
#include "plan/policies/reading_forecast.hpp"
#include "support/memory.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

/// The stored samples that a step reviews. A pass over t of them takes t / 4 steps.
constexpr int kReviewedInStep = 5;
constexpr int kLeastCapacity = 100;
constexpr int kRehearsedInputs = 16;
/// The first guess of a disturbance, as a share of the state's change.
constexpr double kFirstDisturbance = 0.1;
constexpr double kLeastNoise = 1e-7;
constexpr double kLeastSpread = 0.1;
/// The first reading is held against this many, which must come within so many samples.
constexpr int kWitnessReadings = 5;
constexpr int kLongestOpening = 100;
constexpr double kWildSpreads = 10;
constexpr int kMostWarmRows = 20000;
constexpr int kWarmPasses = 8;

/// With forgetting, older samples would be of another plant.
int capacity_for(const Options& options, int rows) {
  const auto* chosen = std::get_if<learner::GaussNewton>(&options.learner);
  const double capacity = (chosen != nullptr ? *chosen : learner::GaussNewton{}).capacity;
  const double kept =
      std::max<double>(kLeastCapacity, std::min(capacity, 2 / (1 - options.forgetting)));
  require_memory("the store", 8 * kept * rows);
  return static_cast<int>(kept);
}

}  // namespace

std::unique_ptr<Estimator> make_estimator(Exploration& run) {
  return std::make_unique<SensorRun>(run);
}

SensorRun::SensorRun(Exploration& run)
    : run_(run),
      d_(run.model.states()),
      sensors_(run.model, run.options.measured, run.options.angles),
      prior_(run.model, run.bounds, sensors_.size(), run.options.noise,
             run.options.regularization.value_or(1)),
      plant_{run.delayed, sensors_, prior_.held},
      state_guess_(run.planned, sensors_, run.options.start),
      samples_(capacity_for(run.options, run.delayed.columns() + sensors_.size()),
               run.delayed.columns(), sensors_.size()),
      live_(plant_, run.information, false),
      review_(plant_, prior_, run.information),
      base_{live_.belief, run.information},
      network_(StateSpace::of(run.model)),
      last_reading_(Vector::Zero(sensors_.size())),
      resolution_(last_reading_),
      first_noise_(Vector::Ones(sensors_.size())),
      seen_(last_reading_),
      rehearsed_inputs_(run.model.inputs(), kRehearsedInputs),
      whitened_(run.information.dimension(), d_),
      state_covariance_(d_, d_),
      point_(Vector::Zero(run.delayed.columns())),
      reading_(sensors_.size()),
      theta_(run.model.parameters()),
      rate_variances_(d_) {
  if (network_) require_distinct(run.options.measured);
  if (std::holds_alternative<learner::Adam>(run.options.learner)) {
    require(can_plan(),
            "the built-in network has learned nothing yet, so its weights cannot be frozen");
    prior_.held.resize(theta_.size());
    std::iota(prior_.held.begin(), prior_.held.end(), 0);
  }
  prior_.write_precision(prior_.origin, theta_);
  run.information.restart(theta_);
}

std::shared_ptr<Policy> SensorRun::make_policy(const Parts& parts) {
  return std::visit(
      [&](const auto& choice) {
        if constexpr (requires { make_reading_policy(choice, live_.belief, plant_, parts); }) {
          return make_reading_policy(choice, live_.belief, plant_, parts);
        } else {
          return detail::make_policy(choice, parts);
        }
      },
      run_.options.policy);
}

bool SensorRun::can_plan() const { return !network_ || !network_->is_blank(prior_.origin); }

void SensorRun::follow(VectorIn reading, StepReport& report) {
  const Track::Outcome outcome = take(reading, run_.options.dt);
  report.learned = outcome.used > 0;
  report.rejected = outcome.wild > 0;
  report.information_gain = outcome.gain;
}

void SensorRun::jump(VectorIn reading) {
  const Track::Belief& belief = live_.belief;
  auto guess = point_.head(d_);
  guess = belief.anchor;
  sensors_.match(reading, run_.history.applied(0), belief.at.spread, guess);
  if (!((guess - belief.anchor).array().abs() <= kWildSpreads * belief.at.spread.array()).all()) {
    guess = belief.anchor;
  }
  take(reading, 0);
}

Track::Outcome SensorRun::take(VectorIn reading, double duration) {
  // The user may have set the parameters since the last step.
  if (run_.model.parameters() != live_.belief.at.theta) {
    prior_.origin = live_.belief.at.theta = run_.model.parameters();
    live_.belief.step.setZero();
    review_.restart(live_.belief.at);
  }
  if (fresh_ == samples_.capacity()) {
    has_base_ = has_rolled_ = can_plan() ? 1 : 0;
    base_.belief = live_.belief;
    base_.information = run_.information;
    fresh_ = has_base_ != 0 ? 0 : fresh_ - 1;
    review_.restart(live_.belief.at);
  }
  run_.history.write_row(run_.delayed.delay_line(), point_.tail(point_.size() - d_));
  reading_ = (reading.array().abs() < 1e15).select(reading, std::nan(""));
  samples_.push(point_, reading_, duration);
  ++fresh_;
  note_resolution(reading_);
  const int absurd = static_cast<int>((reading.array().abs() >= 1e15).count());

  if (!can_plan()) start_network();
  // A blank network's readings wait in the store, and its start learns them all.
  if (!can_plan())
    return {.used = duration > 0 && !reading_.array().isNaN().all() ? 1 : 0, .wild = absurd};
  if (stage_ != kConfirmed) consider_opening();
  Track::Outcome outcome = live_.take(samples_[samples_.size() - 1]);
  if (duration > 0) samples_.guess(samples_.size() - 1, d_) = live_.belief.x;
  outcome.wild += absurd;
  return outcome;
}

/// A sensor that moves in steps is off by at least a step over the root of 12, however still its
/// readings stand.
void SensorRun::note_resolution(VectorIn reading) {
  for (int j = 0; j < reading.size(); ++j) {
    if (std::isnan(reading[j])) continue;
    const double step = std::abs(reading[j] - last_reading_[j]);
    if (seen_[j] > 0 && step > 0 && (resolution_[j] == 0 || step < resolution_[j]))
      resolution_[j] = step;
    last_reading_[j] = reading[j];
    seen_[j] += 1;
    if (prior_.noise_is_given) continue;
    const double least = std::pow(kLeastNoise / kFirstNoise, 2) * first_noise_[j];
    prior_.least_noise[j] = resolution_[j] > 0
                                ? std::clamp(resolution_[j] * resolution_[j] / 12, least, 1e30)
                                : first_noise_[j];
  }
}

/// All guesses of size rest on the first readings. They are made again when a sensor first speaks,
/// and if its first reading turns out to have been wild.
void SensorRun::consider_opening() {
  const double fewest = seen_.minCoeff();
  const bool confirms = fewest >= kWitnessReadings || samples_.size() >= kLongestOpening;
  const Stage reached = confirms ? kConfirmed : fewest > 0 ? kOnFirst : kOnNone;
  if (reached == stage_) return;
  bool again = stage_ < kOnFirst;
  for (int j = 0; j < sensors(); ++j) {
    std::array<double, kWitnessReadings> first{};
    std::size_t count = 0;
    for (int t = 0; t < samples_.size() && count < first.size(); ++t) {
      if (!std::isnan(samples_[t].reading[j])) first.at(count++) = samples_[t].reading[j];
    }
    reading_[j] = count > 0 ? first[0] : std::nan("");
    if (count < first.size()) continue;
    std::ranges::sort(first);
    if (std::abs(reading_[j] - first[2]) > kWildSpreads * (first[3] - first[1])) {
      reading_[j] = first[2];
      again = true;
    }
  }
  stage_ = reached;
  if (again) open();
}

void SensorRun::write_first_hypothesis(Hypothesis& hypothesis) const {
  hypothesis.theta = prior_.origin;
  hypothesis.spread = state_guess_.spread;
  hypothesis.noise << (kFirstNoise * state_guess_.output_spread).cwiseAbs2(),
      (kFirstDisturbance * state_guess_.change).cwiseAbs2();
  if (prior_.noise_is_given) hypothesis.noise.head(sensors()) = prior_.least_noise;
}

void SensorRun::rehearse(VectorIn reading) {
  const InputLimits& limits = run_.limits;
  Generator generator(0);
  for (auto input : rehearsed_inputs_.colwise()) limits.draw_extreme(generator, input);
  rehearsed_inputs_.col(0) = limits.least();
  rehearsed_inputs_.colwise() += limits.nominal();
  state_guess_.rehearse(reading, rehearsed_inputs_, run_.law.is_active());
}

void SensorRun::open() {
  Track::Belief& belief = live_.belief;
  run_.model.set_parameters(prior_.origin);
  rehearse(reading_);
  write_first_hypothesis(belief.at);
  first_noise_ = belief.at.noise.head(sensors());
  if (!prior_.noise_is_given) prior_.least_noise = first_noise_;
  prior_.least_spread = kLeastSpread * state_guess_.spread;
  for (int t = 0; t < samples_.size(); ++t) {
    if (t == 0 || samples_[t].is_jump()) samples_.guess(t, d_) = state_guess_.guess;
  }
  if (has_base_ != 0) {
    run_.information = base_.information;
  } else {
    prior_.write_precision(prior_.origin, theta_);
    run_.information.restart(theta_);
  }
  belief.step.setZero();
  live_.begin(state_guess_.guess);
  review_.restart(belief.at);
}

/// This is the one step of a run that allocates.
void SensorRun::start_network() {
  const int needed = std::min(100 + 30 * d_, samples_.capacity());
  if (samples_.size() < needed || (run_.steps - needed) % needed != 0) return;
  const auto theta = linear_start(run_.delayed, samples_, run_.options.measured, run_.options.seed,
                                  kCautiousVariant);
  if (theta && can_be_parameters(*theta)) prior_.origin = *theta;
}

void SensorRun::conclude() {
  Track::Belief& belief = live_.belief;
  if (!can_plan()) {
    for (int j = 0; j < sensors(); ++j) belief.x[sensors_.measured()[j]] = last_reading_[j];
    run_.observer.jump(belief.x);
    return;
  }
  if (has_rolled_ == 0 || 4 * fresh_ >= samples_.capacity()) review();
  prior_.write_next(belief, run_.information, theta_);
  live_.recentre(theta_);
  live_.activate();
  run_.observer.jump(belief.x);
  if (run_.guard) brief_guard();
}

void SensorRun::review() {
  review_.seeks_delay = run_.delayed.delay_line().open && has_rolled_ == 0;
  review_.expects_disturbances = run_.limits.has_had_nominal();
  const Review::Base* const base = has_base_ != 0 ? &base_ : nullptr;
  if (!review_.work(samples_, samples_.size() - fresh_, base, kReviewedInStep)) return;
  live_.belief = review_.track().belief;
  run_.information = review_.track().information;
}

void SensorRun::brief_guard() {
  const Track::Belief& belief = live_.belief;
  run_.information.whiten(belief.sensitivity.topRows(theta_.size()), whitened_);
  state_covariance_ = belief.covariance + whitened_.transpose().lazyProduct(whitened_);
  state_covariance_.diagonal() += 1e-12 * belief.at.spread.cwiseAbs2();
  const Eigen::LLT<Eigen::Ref<Matrix>> root(state_covariance_);
  state_covariance_.triangularView<Eigen::StrictlyUpper>().setZero();
  if (root.info() != Eigen::Success || !state_covariance_.allFinite()) {
    state_covariance_ = belief.at.spread.asDiagonal();
  }
  run_.point << belief.x.transpose(), run_.history.asked().transpose();
  run_.planned.features(run_.point, run_.features);
  run_.information.whiten(run_.features, whitened_);
  rate_variances_ = whitened_.colwise().squaredNorm().transpose() +
                    belief.at.noise.tail(d_) / (run_.options.dt * run_.options.dt);
  run_.guard->doubt(state_covariance_, rate_variances_);
}

void SensorRun::warm_start(const Log& log) {
  require(can_plan(),
          "a warm start needs a fitted model, and the built-in network is blank; fit it to the "
          "logs first");
  const auto rows = log.points();
  require(rows.rightCols(run_.model.inputs()).allFinite() && !rows.array().isInf().any(),
          "the warm start has a value that is not finite");
  const auto most = kMostWarmRows / (run_.model.engine() == Engine::compiled ? 1 : 20);
  const Eigen::Index begin = std::max<Eigen::Index>(0, rows.rows() - most);
  if (rows.rows() - begin < 2) return;

  Samples samples(static_cast<int>(rows.rows() - begin), run_.delayed.columns(), sensors());
  Hypothesis hypothesis = live_.belief.at;
  for (Eigen::Index first = begin, last = begin; first < rows.rows(); first = ++last) {
    while (last + 1 < rows.rows() && log.times[last + 1] > log.times[last] &&
           !std::ranges::binary_search(log.breaks, static_cast<std::size_t>(last + 1))) {
      ++last;
    }
    const Vector reading = filled_readings(log, first, first, last);
    if (first == begin) rehearse(reading);
    sensors_.match(reading, run_.limits.rest(), state_guess_.spread, state_guess_.guess);
    push_rows(log, first, last, first, run_.delayed.delay_line(), state_guess_.guess, samples);
  }
  write_first_hypothesis(hypothesis);
  hypothesis.theta = run_.model.parameters();
  Prior prior = prior_;
  prior.origin = hypothesis.theta;
  prior.least_spread = kLeastSpread * state_guess_.spread;
  if (!prior.noise_is_given)
    prior.least_noise = (kLeastNoise * state_guess_.output_spread).cwiseAbs2();
  Review review(plant_, prior, run_.information);
  review.learns = false;
  review.restart(hypothesis);
  review.settle(samples, kWarmPasses);

  if (has_base_ == 0) {
    prior_.write_precision(prior_.origin, theta_);
    base_.information.restart(theta_);
    base_.belief.at.theta = hypothesis.theta;
    has_base_ = 1;
  }
  for (GramInverse* information : {&base_.information, &run_.information}) {
    Track track(plant_, *information, false);
    track.belief.at = review.track().belief.at;
    for (int t = 0; t < samples.size(); ++t) track.take(samples[t]);
  }
  review_.restart(live_.belief.at);
  live_.activate();
}

Vector SensorRun::noise_std() const {
  const Vector deviations = live_.belief.at.noise.head(sensors()).cwiseSqrt();
  if (prior_.noise_is_given) return prior_.least_noise.cwiseSqrt();
  return (seen_.array() >= (can_plan() ? kFewestForNoise : HUGE_VAL)).select(deviations, HUGE_VAL);
}

void SensorRun::serialize(Stream& stream) {
  stream.expect("store", fmt::format("{} samples", samples_.capacity()));
  prior_.serialize(stream);
  samples_.serialize(stream);
  stream.integer(stage_, kClosed, kConfirmed);
  stream.integer(has_base_, 0, 1);
  stream.integer(has_rolled_, 0, 1);
  stream.integer(fresh_, 0, samples_.size());
  for (Vector* part : {&last_reading_, &resolution_, &first_noise_, &seen_, &point_})
    stream.numbers(*part);
  live_.belief.serialize(stream);
  review_.serialize(stream);
  if (has_base_ == 0) return;
  base_.belief.serialize(stream);
  base_.information.serialize(stream);
}

}  // namespace flexplore::detail
