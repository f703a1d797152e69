#include "estimate/kalman_filter.hpp"

#include <algorithm>
#include <cmath>

#include "model/state.hpp"

namespace flexplore::detail {
namespace {

/// A reading this many deviations off is wild, unless so many have been in a row that it is the
/// estimate that is wrong.
constexpr double kWildDeviations = 5;
constexpr double kLongestBurst = 3;
/// The cost is Student's with this many degrees of freedom, so that no spike decides it.
constexpr double kCostFreedom = 20;
constexpr double kMostSquare = 400;
constexpr double kFailureCost = 100;
/// The deviation of a guessed state, and what an unknown input adds in a period, in spreads.
constexpr double kGuessSpreads = 2;
constexpr double kBlindSpreads = 0.3;
/// A known start may move by this many times its variance.
constexpr double kStartWidening = 10;
constexpr double kPresenceRate = 0.02;

double robust_cost(double error, double variance) {
  return (kCostFreedom + 1) *
             std::log1p(std::min(error * error / variance, kMostSquare) / kCostFreedom) +
         std::log(variance);
}

}  // namespace

void Hypothesis::serialize(Archive& archive) {
  for (Vector* part : {&theta, &noise, &spread}) archive.numbers(*part);
  archive.number(delay);
}

void Track::Belief::serialize(Archive& archive) {
  at.serialize(archive);
  for (Vector* part : {&step, &x, &fallback, &anchor, &streaks, &presence, &variances}) {
    archive.numbers(*part);
  }
  for (Matrix* part : {&covariance, &sensitivity}) archive.numbers(*part);
}

void Track::Start::serialize(Archive& archive) {
  for (Vector* part : {&theta, &x}) archive.numbers(*part);
  for (Matrix* part : {&covariance, &sensitivity}) archive.numbers(*part);
}

void Track::Tally::clear() {
  cross.setZero();
  samples = readings = cost = best_cost = delay_score = delay_information = 0;
  for (Vector* part : {&squares, &noise_score, &theta_by_delay}) part->setZero();
  for (Matrix* part : {&noise_information, &state_by_noise, &covariance_by_noise}) part->setZero();
}

void Track::Tally::serialize(Archive& archive) {
  for (double* part : {&samples, &readings, &cost, &best_cost, &delay_score, &delay_information}) {
    archive.number(*part);
  }
  for (Vector* part : {&squares, &noise_score, &theta_by_delay}) archive.numbers(*part);
  for (Matrix* part : {&noise_information, &state_by_noise, &covariance_by_noise, &cross}) {
    archive.numbers(*part);
  }
  start.serialize(archive);
}

Track::Track(const Plant& plant, GramInverse& gram, bool tallies)
    : information(gram),
      plant_(plant),
      model_(plant.dynamics.model()),
      tallies_(tallies),
      d_(model_.states()),
      m_(model_.inputs()),
      n_(model_.parameter_count()),
      p_(plant.sensors.size()),
      innovations_(p_),
      point_(1, plant.dynamics.columns()),
      seen_(1, d_ + m_),
      rates_(1, d_),
      slopes_(1, d_),
      by_theta_(n_ + 1, d_),
      by_state_(d_, d_),
      product_(d_, d_),
      outputs_(1, p_),
      outputs_by_theta_(n_, p_),
      outputs_by_state_(p_, d_),
      row_(d_),
      feature_(n_ + 1),
      direction_(n_),
      gain_(d_),
      spread_(d_),
      variance_slopes_(p_ + d_),
      error_slopes_(p_ + d_) {
  const Vector state = Vector::Zero(d_);
  belief = {.at = {model_.parameters(), Vector::Ones(p_ + d_), Vector::Ones(d_),
                   plant.dynamics.delay_line().delay},
            .step = Vector::Zero(n_),
            .x = state,
            .fallback = state,
            .anchor = state,
            .covariance = Matrix::Identity(d_, d_),
            .sensitivity = Matrix::Zero(n_ + 1, d_),
            .streaks = Vector::Zero(p_),
            .presence = Vector::Ones(p_),
            .variances = Vector::Ones(p_)};
  const int noises = tallies ? p_ + d_ : 0;
  tally = {.squares = state,
           .noise_score = Vector::Zero(noises),
           .noise_information = Matrix::Zero(noises, noises),
           .state_by_noise = Matrix::Zero(d_, noises),
           .covariance_by_noise = Matrix::Zero(d_, d_ * noises),
           .theta_by_delay = Vector::Zero(n_),
           .start = {belief.at.theta, state, belief.covariance, belief.sensitivity},
           .cross = belief.covariance};
}

void Track::activate() {
  if (model_.parameters() != belief.at.theta) try_parameters(model_, belief.at.theta);
  const DelayLine& delay_line = plant_.dynamics.delay_line();
  if (!delay_line.open) return;
  const int shortest =
      delay_line.first + (delay_line.hold == InputHold::linear || delay_line.fresh ? 1 : 0);
  plant_.dynamics.set_delay(std::clamp<double>(belief.at.delay, shortest, delay_line.longest()));
}

void Track::begin(VectorIn guess) {
  belief.x = belief.fallback = belief.anchor = guess;
  belief.covariance.setZero();
  belief.covariance.diagonal() = (kGuessSpreads * belief.at.spread).cwiseAbs2();
  belief.sensitivity.setZero();
  belief.streaks.setZero();
  tally.state_by_noise.setZero();
  tally.covariance_by_noise.setZero();
  note_start();
}

void Track::note_start() {
  if (!tallies_) return;
  tally.start.theta = belief.at.theta;
  tally.start.x = belief.x;
  tally.start.covariance = tally.cross = belief.covariance;
  tally.start.sensitivity = belief.sensitivity;
}

/// The known state moves with theta as the readings made it move, so it tells nothing about theta
/// a second time. The guess counts as a reading of each state.
void Track::begin_near(const Start& known) {
  direction_ = belief.at.theta - known.theta;
  belief.x = known.x + known.sensitivity.topRows(n_).transpose().lazyProduct(direction_);
  // Rounding would grow by the same factor in each pass, if it were not taken out.
  belief.covariance = kStartWidening / 2 * (known.covariance + known.covariance.transpose());
  belief.covariance.diagonal() +=
      1e-12 * (known.covariance.diagonal() + 1e-4 * belief.at.spread.cwiseAbs2());
  belief.sensitivity = known.sensitivity;
  for (int k = 0; k < d_; ++k) {
    const double variance =
        belief.covariance(k, k) + std::pow(kGuessSpreads * belief.at.spread[k], 2);
    gain_ = belief.covariance.col(k) / variance;
    feature_ = belief.sensitivity.col(k);
    belief.x += (belief.anchor[k] - belief.x[k]) * gain_;
    for (int l = 0; l < d_; ++l) {
      belief.covariance.col(l) -= variance * gain_[l] * gain_;
      belief.sensitivity.col(l) -= gain_[l] * feature_;
    }
  }
  note_start();
}

/// A fixed-point smoother.
void Track::smooth_start(double error, double variance) {
  spread_ = tally.cross.lazyProduct(row_) / variance;
  tally.start.x += error * spread_;
  for (int k = 0; k < d_; ++k) {
    tally.start.covariance.col(k) -= variance * spread_[k] * spread_;
    tally.start.covariance(k, k) = std::max(tally.start.covariance(k, k), 0.0);
    tally.start.sensitivity.col(k) -= spread_[k] * feature_;
    tally.cross.col(k) -= variance * gain_[k] * spread_;
  }
}

void Track::recentre(VectorIn theta) {
  direction_ = theta - belief.at.theta;
  for (int k = 0; k < d_; ++k) belief.x[k] += belief.sensitivity.col(k).head(n_).dot(direction_);
  belief.step -= direction_;
  belief.at.theta = theta;
}

Track::Outcome Track::take(const Samples::Sample& sample, const Start* known) {
  point_ = sample.point.transpose();
  if (sample.is_jump()) {
    begin(sample.point.head(d_));
    if (known != nullptr) begin_near(*known);
  } else {
    predict(sample.duration);
  }
  information.forget();

  seen_.leftCols(d_) = belief.x.transpose();
  seen_.rightCols(m_) = plant_.dynamics.delay_line().last_input(sample.point, d_, m_).transpose();
  plant_.sensors.linearize(seen_, outputs_, outputs_by_theta_, outputs_by_state_);
  starts_known_ = known != nullptr;
  Outcome outcome;
  innovations_.setConstant(std::nan(""));
  for (int j = 0; j < p_; ++j) {
    const bool present = !std::isnan(sample.reading[j]);
    belief.presence[j] += kPresenceRate * ((present ? 1 : 0) - belief.presence[j]);
    if (present) weigh(j, sample.reading[j], outcome);
  }
  // An angle stays on the turn that its sensor reports.
  const std::vector<int>& measured = plant_.sensors.measured();
  for (int j = 0; j < std::ssize(measured); ++j) {
    if (!plant_.sensors.wraps(j) || std::isnan(innovations_[j])) continue;
    double& angle = belief.x[measured[j]];
    angle = sample.reading[j] + wrapped(angle - sample.reading[j]);
  }

  const double size = belief.x.squaredNorm() + belief.covariance.squaredNorm() +
                      belief.sensitivity.squaredNorm() + tally.covariance_by_noise.squaredNorm() +
                      tally.state_by_noise.squaredNorm() + tally.cross.squaredNorm();
  if (!(size < 1e120)) {
    tally.cost += kFailureCost;
    tally.best_cost += kFailureCost;
    begin(belief.anchor);
  }
  tally.samples += 1;
  tally.squares += (belief.x - belief.anchor).cwiseAbs2();
  return outcome;
}

bool Track::linearize(double duration) {
  point_.leftCols(d_) = belief.x.transpose();
  plant_.dynamics.jacobians(point_, {&duration, 1}, by_theta_.topRows(n_), by_state_, &rates_);
  by_theta_.row(n_).setZero();
  if (tallies_ && plant_.dynamics.delay_line().open) {
    plant_.dynamics.delay_slopes(point_, rates_, slopes_, {&duration, 1});
    by_theta_.row(n_) = duration * slopes_;
  }
  return rates_.squaredNorm() + by_theta_.squaredNorm() + by_state_.squaredNorm() < 1e100;
}

/// A disturbance enters in the middle of the period.
void Track::disturb(MatrixOut covariance, int state, double variance) const {
  const auto reach = [&](int k) { return (by_state_(k, state) + (k == state ? 1 : 0)) / 2; };
  for (int l = 0; l < d_; ++l) {
    for (int k = 0; k < d_; ++k) covariance(k, l) += variance * reach(k) * reach(l);
  }
}

void Track::predict(double duration) {
  bool known = linearize(duration);
  if (!known) {
    // Noise may have taken the estimate out of the model's domain.
    belief.x = belief.fallback;
    known = linearize(duration);
  }
  if (!known || !plant_.dynamics.delay_line().covers(point_.row(0))) {
    belief.covariance.diagonal() += (kBlindSpreads * belief.at.spread).cwiseAbs2();
  }
  if (!known) {
    belief.fallback = belief.anchor;
    tally.cost += kFailureCost;
    tally.best_cost += kFailureCost;
    return;
  }
  belief.fallback = belief.x;
  belief.x += duration * rates_.transpose();
  add_carried(belief.sensitivity, by_state_, by_theta_);
  belief.sensitivity.swap(by_theta_);

  const double periods = duration / plant_.dynamics.dt();
  carry_covariance(by_state_, belief.covariance, product_);
  for (int k = 0; k < d_; ++k) disturb(belief.covariance, k, periods * belief.at.noise[p_ + k]);
  if (!tallies_) return;
  product_.setZero();
  add_carried(tally.cross, by_state_, product_);
  tally.cross.swap(product_);
  for (int i = 0; i < tally.noise_score.size(); ++i) {
    row_ = tally.state_by_noise.col(i);
    tally.state_by_noise.col(i) = by_state_.lazyProduct(row_);
    auto slope = tally.covariance_by_noise.middleCols(i * d_, d_);
    carry_covariance(by_state_, slope, product_);
    if (i >= p_) disturb(slope, i - p_, periods);
  }
}

void Track::weigh(int sensor, double reading, Outcome& outcome) {
  row_ = outputs_by_state_.row(sensor).transpose();
  // The sensors before this one have moved the state since it was linearised.
  const double output =
      outputs_(0, sensor) + row_.dot(belief.x - seen_.row(0).head(d_).transpose());
  const double error = plant_.sensors.difference(sensor, reading, output);
  feature_ << outputs_by_theta_.col(sensor), 0;
  add_carried(belief.sensitivity, row_.transpose(), feature_);
  for (const int i : plant_.held) feature_[i] = 0;
  const auto feature = feature_.head(n_);
  if (!(std::abs(error) < 1e15 && row_.allFinite() && GramInverse::can_take(feature_))) {
    tally.cost += kFailureCost;
    tally.best_cost += kFailureCost;
    ++outcome.wild;
    return;
  }

  direction_ = feature;
  information.solve(direction_);
  const double doubt = std::max(direction_.dot(feature), 0.0);
  const double residual = error - feature.dot(belief.step);
  const auto expected_variance = [&] {
    gain_ = belief.covariance.lazyProduct(row_);
    return std::max(row_.dot(gain_), 0.0) + belief.at.noise[sensor];
  };
  double variance = expected_variance();
  if (tallies_) {
    tally.readings += 1;
    tally.cost += robust_cost(error, variance);
    tally.best_cost += robust_cost(residual, variance + doubt);
  }

  double& streak = belief.streaks[sensor];
  const double limit = kWildDeviations * std::sqrt(variance + doubt);
  streak = std::abs(residual) > limit ? streak + 1 : 0;
  // A lone spike says nothing about the noise. Several wild readings say that it is larger.
  if (tallies_ && streak > 1) tally_noise(sensor, limit, variance + doubt, false);
  if (streak > 0 && streak <= kLongestBurst) {
    ++outcome.wild;
    return;
  }
  if (streak > 0) {
    // The state is not where it was thought to be, so it gives way, and theta does not.
    spread_ = belief.at.spread.cwiseAbs2();
    const double seen = spread_.dot(row_.cwiseAbs2());
    if (seen > 0) belief.covariance.diagonal() += residual * residual / seen * spread_;
    variance = expected_variance();
  }

  const double total = variance + doubt;
  gain_ /= variance;
  if (tallies_) {
    tally_noise(sensor, residual, total, true);
    smooth_start(error, variance);
    const double own = feature_[n_] - feature.dot(tally.theta_by_delay);
    tally.theta_by_delay += own / total * direction_;
    tally.delay_score += own * residual / total;
    tally.delay_information += own * own / total;
  }
  belief.step += residual / total * direction_;
  direction_ = feature / std::sqrt(variance);
  if (GramInverse::can_take(direction_)) outcome.gain += information.add(direction_);

  belief.x += error * gain_;
  for (int k = 0; k < d_; ++k) {
    belief.covariance.col(k) -= variance * gain_[k] * gain_;
    belief.covariance(k, k) = std::max(belief.covariance(k, k), 0.0);
    belief.sensitivity.col(k) -= gain_[k] * feature_;
  }
  belief.variances[sensor] = variance;
  innovations_[sensor] = residual / std::sqrt(total);
  ++outcome.used;
}

/// The score and the Fisher information of the variances, from the slopes of the filter in them.
void Track::tally_noise(int sensor, double residual, double total, bool absorbed) {
  const Eigen::Index count = tally.noise_score.size();
  const double variance =
      absorbed
          ? belief.at.noise[sensor] + std::max(row_.dot(belief.covariance.lazyProduct(row_)), 0.0)
          : total;
  for (Eigen::Index i = 0; i < count; ++i) {
    auto slope = tally.covariance_by_noise.middleCols(i * d_, d_);
    auto state = tally.state_by_noise.col(i);
    spread_ = slope.lazyProduct(row_);
    const double by_variance = row_.dot(spread_) + (i == sensor ? 1 : 0);
    const double by_error = absorbed ? -row_.dot(state) : 0;
    variance_slopes_[i] = by_variance / total;
    error_slopes_[i] = by_error / std::sqrt(total);
    if (!absorbed) continue;
    // The residual stands in for the error, whose known part theta will take.
    state += by_error * gain_ + residual / variance * (spread_ - by_variance * gain_);
    for (int k = 0; k < d_; ++k) {
      slope.col(k) += (by_variance * gain_[k] - spread_[k]) * gain_ - gain_[k] * spread_;
    }
  }
  // A known start was fitted to this very reading, which would then call for no noise at all.
  if (starts_known_) return;
  if (!(variance_slopes_.squaredNorm() + error_slopes_.squaredNorm() < 1e200)) return;
  const double size = residual / std::sqrt(total);
  tally.noise_score += (size * size - 1) / 2 * variance_slopes_ - size * error_slopes_;
  for (Eigen::Index i = 0; i < count; ++i) {
    tally.noise_information.col(i) +=
        variance_slopes_[i] / 2 * variance_slopes_ + error_slopes_[i] * error_slopes_;
  }
}

}  // namespace flexplore::detail
