// Learning from readings that are not the state.

#include <algorithm>
#include <array>
#include <numeric>

#include "estimate/linear_start.hpp"
#include "estimate/online_filter.hpp"
#include "estimate/relevance.hpp"
#include "estimate/state_guess.hpp"
#include "explorer/exploration.hpp"
#include "explorer/stream.hpp"
#include "model/roles.hpp"
#include "model/state.hpp"
#include "model/state_space.hpp"
#include "plan/policies/reading_forecast.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

/// The first guess of a sensor's noise, as a share of its spread.
constexpr double kFirstNoise = 0.05;
constexpr int kRefinedJumps = 32;
constexpr int kRehearsedInputs = 16;
/// The first guess of a disturbance, as a share of the state's change.
constexpr double kFirstDisturbance = 0.1;
constexpr double kLeastNoise = 1e-7;
constexpr double kLeastSpread = 0.1;
/// The first reading is held against this many, which must come within so many samples.
constexpr int kCheckingReadings = 5;
constexpr int kLongestCheck = 100;
constexpr double kWildSpreads = 10;
constexpr int kMostWarmRows = 20000;
constexpr int kWarmPasses = 8;
constexpr int kStartTries = 4;
/// After the first pulses, the safety filter takes about so long to let the inputs grow.
constexpr int kGrowingSteps = 80;
/// Units that have faded keep this much, so that later samples can wake them.
constexpr double kLeastOutDeviation = 0.01;

/// The prediction error method from the first step on, with M as the information of the readings.
class FewSensors final : public Estimator {
 public:
  explicit FewSensors(Exploration& run);

  [[nodiscard]] const Sensors& sensors() const override { return sensors_; }
  OnlineFilter* filter() override { return &filter_; }
  std::shared_ptr<Policy> make_policy(const Parts& parts) override;
  void follow(VectorIn reading, const Feedback& feedback, StepReport& report) override;
  void jump(VectorIn reading) override;
  double add_information() override;
  void write_doubts(VectorOut doubts) override;
  [[nodiscard]] bool can_plan() const override;
  [[nodiscard]] bool should_learn() const override { return can_plan() && !is_frozen(); }

  void warm_start(const Log& log) override;
  Vector noise_variances() override;
  Posterior own_posterior() override;
  std::optional<Evidence> evidence() override;
  void serialize(Stream& stream) override;

 private:
  /// How much of the first readings the guesses rest on.
  enum Stage : std::uint8_t { kUnguessed, kOnNone, kOnFirst, kConfirmed };

  [[nodiscard]] bool is_frozen() const {
    return std::holds_alternative<learner::Adam>(run_.options.learner);
  }
  KalmanFilter::Outcome take(VectorIn reading, double duration);
  void note_resolution(VectorIn reading);
  void check_first_guess();
  void rehearse(VectorIn reading);
  void guess_anew();
  /// What the last rehearsal suggests, at the prior's theta.
  void write_first_hypothesis(Hypothesis& hypothesis) const;
  /// From so many, the built-in network starts.
  [[nodiscard]] int first_samples() const { return std::min(100 + 30 * d_, samples_.capacity()); }
  void start_network();
  void weigh_units();

  Exploration& run_;
  int d_;
  Sensors sensors_;
  Prior prior_;
  Plant plant_;
  StateGuess state_guess_;
  Samples samples_;
  OnlineFilter filter_;
  std::optional<StateSpace> network_;
  std::optional<LinearStart> linear_start_;  ///< of such a network
  std::optional<Relevance> relevance_;       ///< of its units
  Vector variances_, column_;                ///< of its weights
  int stage_ = kUnguessed;
  double gain_ = 0;  ///< of this step's readings
  Vector last_reading_, resolution_, first_noise_, seen_;
  Matrix rehearsed_inputs_, whitened_;
  Vector point_, reading_, change_;
};

FewSensors::FewSensors(Exploration& run)
    : run_(run),
      d_(run.model.states()),
      sensors_(run.model, run.options.measured, run.options.angles),
      prior_(run.model, run.bounds, sensors_.size(), run.options.noise,
             run.options.regularization.value_or(1)),
      plant_{run.delayed, sensors_, prior_.held},
      state_guess_(run.planned, sensors_, run.options.start),
      samples_(record_capacity(run.options, run.delayed.columns() + sensors_.size()),
               run.delayed.columns(), sensors_.size()),
      filter_(plant_, prior_, samples_, run.information, kRefinedJumps),
      network_(StateSpace::of(run.model)),
      last_reading_(Vector::Zero(sensors_.size())),
      resolution_(last_reading_),
      first_noise_(Vector::Ones(sensors_.size())),
      seen_(last_reading_),
      rehearsed_inputs_(run.model.inputs(), kRehearsedInputs),
      whitened_(run.information.dimension(), d_),
      point_(Vector::Zero(run.delayed.columns())),
      reading_(sensors_.size()),
      change_(sensors_.size()) {
  if (network_) {
    require_distinct(run.options.measured);
    // A run with jumps may need a few tries.
    const int most =
        std::min((run.safety ? 1 : kStartTries) * first_samples() + 1, samples_.capacity());
    linear_start_.emplace(*network_, run.options.measured, most, kCautiousVariant);
    if (network_->units() > 0 && !is_frozen())
      relevance_.emplace(*network_, network_->offset(StateSpace::kOffset));
    column_ = variances_ = Vector::Zero(network_->size());
  }
  prior_.first_state = FirstState::from(run.options.start, run.options.start_error, d_);
  if (is_frozen()) {
    require(can_plan(),
            "the built-in network has learned nothing yet, so its weights cannot be frozen");
    prior_.held.resize(prior_.origin.size());
    std::iota(prior_.held.begin(), prior_.held.end(), 0);
  }
  filter_.restart(Vector::Zero(d_));
}

std::shared_ptr<Policy> FewSensors::make_policy(const Parts& parts) {
  return std::visit(
      [&](const auto& choice) {
        if constexpr (requires { make_reading_policy(choice, filter_.belief(), plant_, parts); }) {
          return make_reading_policy(choice, filter_.belief(), plant_, parts);
        } else {
          return detail::make_policy(choice, parts);
        }
      },
      run_.options.policy);
}

bool FewSensors::can_plan() const { return !network_ || !network_->is_blank(prior_.origin); }

void FewSensors::follow(VectorIn reading, const Feedback& feedback, StepReport& report) {
  if (feedback.applied && run_.limits.is_credible(*feedback.applied)) {
    run_.history.correct(*feedback.applied);
  } else if (feedback.applied) {
    run_.history.doubt();
  }
  const KalmanFilter::Outcome outcome = take(reading, run_.options.dt);
  report.learned = outcome.used > 0;
  report.rejected = outcome.wild > 0;
  gain_ = outcome.gain;
}

void FewSensors::jump(VectorIn reading) {
  const KalmanFilter::Belief& belief = filter_.belief();
  auto guess = point_.head(d_);
  guess = belief.anchor;
  sensors_.match(reading, run_.history.applied(0), belief.at.spread, guess);
  if (!((guess - belief.anchor).array().abs() <= kWildSpreads * belief.at.spread.array()).all()) {
    guess = belief.anchor;
  }
  take(reading, 0);
}

KalmanFilter::Outcome FewSensors::take(VectorIn reading, double duration) {
  run_.history.write_row(run_.delayed.delay_line(), point_.tail(point_.size() - d_));
  reading_ = (reading.array().abs() < 1e15).select(reading, std::nan(""));
  filter_.record(point_, reading_, duration, can_plan());
  for (int j = 0; j < reading_.size(); ++j)
    change_[j] = sensors_.difference(j, reading_[j], last_reading_[j]);
  note_resolution(reading_);
  const int absurd = static_cast<int>((reading.array().abs() >= 1e15).count());

  if (!can_plan()) start_network();
  // A blank network's readings wait in the store, and its start learns them all.
  if (!can_plan())
    return {.used = duration > 0 && !reading_.array().isNaN().all() ? 1 : 0, .wild = absurd};
  if (stage_ != kConfirmed) check_first_guess();
  KalmanFilter::Outcome outcome = filter_.take();
  outcome.wild += absurd;
  for (int j = 0; run_.goal && duration > 0 && j < change_.size(); ++j) {
    const double deviation = std::sqrt(filter_.belief().variances[j]);
    run_.goal->note_prediction(j, filter_.innovations()[j] * deviation, change_[j]);
  }
  return outcome;
}

/// A sensor that moves in steps is off by at least a step over the root of 12, however still its
/// readings stand.
void FewSensors::note_resolution(VectorIn reading) {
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
void FewSensors::check_first_guess() {
  const double fewest = seen_.minCoeff();
  const bool confirms = fewest >= kCheckingReadings || samples_.size() >= kLongestCheck;
  const Stage reached = confirms ? kConfirmed : fewest > 0 ? kOnFirst : kOnNone;
  if (reached == stage_) return;
  bool again = stage_ < kOnFirst;
  for (int j = 0; j < sensors_.size(); ++j) {
    std::array<double, kCheckingReadings> first{};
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
  if (again) guess_anew();
}

void FewSensors::write_first_hypothesis(Hypothesis& hypothesis) const {
  hypothesis.theta = prior_.origin;
  hypothesis.spread = state_guess_.spread;
  hypothesis.sensor_noise() = (kFirstNoise * state_guess_.output_spread).cwiseAbs2();
  hypothesis.disturbances() = (kFirstDisturbance * state_guess_.change).cwiseAbs2();
  hypothesis.drifts().setZero();
  if (prior_.noise_is_given) hypothesis.sensor_noise() = prior_.least_noise;
}

void FewSensors::rehearse(VectorIn reading) {
  const InputLimits& limits = run_.limits;
  Generator generator(0);
  for (auto input : rehearsed_inputs_.colwise()) limits.draw_extreme(generator, input);
  rehearsed_inputs_.col(0) = limits.least();
  rehearsed_inputs_.colwise() += limits.nominal();
  state_guess_.rehearse(reading, rehearsed_inputs_, run_.law.is_active());
}

void FewSensors::guess_anew() {
  KalmanFilter::Belief& belief = filter_.belief();
  run_.model.set_parameters(prior_.origin);
  rehearse(reading_);
  write_first_hypothesis(belief.at);
  first_noise_ = belief.at.sensor_noise();
  if (!prior_.noise_is_given) prior_.least_noise = first_noise_;
  prior_.least_spread = kLeastSpread * state_guess_.spread;
  for (int t = 0; t < samples_.size(); ++t) {
    if (t == 0 || samples_[t].is_jump()) samples_.guess(t, d_) = state_guess_.guess;
  }
  filter_.restart(state_guess_.guess);
}

/// Under state bounds, the first samples are too small to give the scales.
void FewSensors::start_network() {
  const std::int64_t steps =
      run_.safety ? run_.safety->steps_since_answer() - kGrowingSteps : run_.steps;
  const int needed = first_samples();
  if (samples_.size() < needed || steps <= 0 || steps % needed != 0) return;
  LinearStart& start = linear_start_.value();
  if (!start.fit(run_.delayed.delay_line(), run_.options.dt, samples_, run_.options.seed)) return;
  start.make_stable();
  if (can_be_parameters(start.theta())) prior_.origin = start.theta();
}

/// The evidence sets the prior of the weights from the units to the rates, as in a fit. Each step
/// finds the variance of one, and the next pass goes by the new prior.
void FewSensors::weigh_units() {
  const StateSpace& network = network_.value();
  const int first = network.offset(StateSpace::kOut), count = network.size_of(StateSpace::kOut);
  const int turn = static_cast<int>(run_.steps % count), i = first + turn;
  if (std::ranges::count(prior_.held, i) == 0) {
    column_ = Vector::Unit(column_.size(), i);
    run_.information.solve(column_);
    variances_[i] = column_[i];
  }
  if (turn + 1 < count || !filter_.has_only_record()) return;
  column_ = run_.model.parameters() - prior_.origin;
  relevance_.value().update(column_, variances_, prior_.deviations);
  auto deviations = prior_.deviations.segment(first, count);
  deviations = deviations.cwiseMax(kLeastOutDeviation);
}

/// The filter has added the readings to M as it took them.
double FewSensors::add_information() {
  KalmanFilter::Belief& belief = filter_.belief();
  if (can_plan()) {
    prior_.expects_disturbances = run_.limits.has_had_nominal();
    filter_.improve();
    if (relevance_) weigh_units();
  } else {
    for (int j = 0; j < sensors_.size(); ++j) belief.x[sensors_.measured()[j]] = last_reading_[j];
  }
  run_.observer.jump(belief.state());
  return std::exchange(gain_, 0);
}

void FewSensors::write_doubts(VectorOut doubts) {
  const KalmanFilter::Belief& belief = filter_.belief();
  run_.information.whiten(belief.sensitivity.topLeftCorner(prior_.origin.size(), d_), whitened_);
  for (int k = 0; k < d_; ++k)
    doubts[k] = 2 * std::sqrt(belief.covariance(k, k) + whitened_.col(k).squaredNorm());
}

void FewSensors::warm_start(const Log& log) {
  require(can_plan(),
          "a warm start needs a fitted model, and the built-in network is blank; fit it to the "
          "logs first");
  const auto rows = log.points();
  require(rows.rightCols(run_.model.inputs()).allFinite() && !rows.array().isInf().any(),
          "the warm start has a value that is not finite");
  const Eigen::Index begin = std::max<Eigen::Index>(0, rows.rows() - kMostWarmRows);
  if (rows.rows() - begin < 2) return;

  Samples samples(static_cast<int>(rows.rows() - begin), run_.delayed.columns(), sensors_.size());
  Hypothesis hypothesis = filter_.belief().at;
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
  Experiment earlier{run_.delayed, sensors_, std::move(samples), prior, run_.options.forgetting};
  earlier.prior.first_state.reset();
  earlier.passes = kWarmPasses;
  earlier.learns = false;
  filter_.add_information(earlier.samples, earlier.fit(hypothesis).at);
}

Vector FewSensors::noise_variances() {
  if (prior_.noise_is_given) return prior_.least_noise;
  return (seen_.array() >= (can_plan() ? kFewestSamples : HUGE_VAL))
      .select(filter_.belief().at.sensor_noise(), HUGE_VAL);
}

Posterior FewSensors::own_posterior() {
  Posterior result = posterior(run_.model, information_in(run_.information, prior_.held), prior_);
  // Until the noise is known, M is not.
  if (!is_frozen() && noise_variances().allFinite()) return result;
  for (ParameterEstimate& estimate : result.estimates)
    estimate = {estimate.name, estimate.value, HUGE_VAL, false};
  return {result.estimates};
}

std::optional<Estimator::Evidence> FewSensors::evidence() {
  if (is_frozen() || samples_.size() < kFewestSamples || !noise_variances().allFinite()) {
    return std::nullopt;
  }
  Evidence result{{run_.delayed, sensors_, samples_, prior_, run_.options.forgetting},
                  filter_.belief().at,
                  filter_.has_only_record()};
  if (!samples_[0].is_jump() || samples_.size() == samples_.capacity())
    result.experiment.prior.first_state.reset();
  filter_.write_starts(result.experiment.samples);
  return result;
}

void FewSensors::serialize(Stream& stream) {
  stream.expect("store", fmt::format("{} samples", samples_.capacity()));
  prior_.serialize(stream);
  samples_.serialize(stream);
  stream.integer(stage_, kUnguessed, kConfirmed);
  filter_.serialize_counts(stream);
  for (Vector* part : {&last_reading_, &resolution_, &first_noise_, &seen_, &point_})
    stream.numbers(*part);
  filter_.serialize(stream);
  if (network_ && stream.version() >= 3) stream.numbers(variances_);
}

}  // namespace

std::unique_ptr<Estimator> sensor_estimator(Exploration& run) {
  return std::make_unique<FewSensors>(run);
}

}  // namespace flexplore::detail
