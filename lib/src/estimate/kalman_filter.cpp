#include "estimate/kalman_filter.hpp"

#include <algorithm>
#include <cmath>

#include "estimate/kalman_recursion.hpp"
#include "model/state.hpp"

namespace flexplore::detail {
namespace {

/// A reading this many deviations off is wild, unless so many have been in a row that it is the
/// estimate that is wrong.
constexpr double kWildDeviations = 5;
constexpr double kLongestBurst = 3;
/// The cost is Student's with this many degrees of freedom, and is flat beyond as many deviations,
/// so that no spike decides it.
constexpr double kCostFreedom = 20;
constexpr double kFailureCost = 100;
/// The deviation of a guessed state, and what an unknown input adds in a period, in spreads.
constexpr double kGuessSpreads = 2;
constexpr double kBlindSpreads = 0.3;
/// A start that an earlier pass has found may move by this many times its variance.
constexpr double kStartWidening = 10;
/// The readings that mostly tell the state after a jump: one for each of a position, a speed and
/// two lags.
constexpr int kSettlingSamples = 4;
constexpr double kPresenceRate = 0.02;
/// A step that was linearised this share of the spread away errs by about its square.
constexpr double kNearSpreads = 0.01;

double robust_cost(double error, double variance) {
  return (kCostFreedom + 1) *
             std::log1p(std::min(error * error / variance / kCostFreedom, kCostFreedom)) +
         std::log(variance);
}

}  // namespace

void KalmanFilter::Belief::serialize(Archive& archive) {
  const Eigen::Index size = archive.version() < 3 ? anchor.size() : x.size();
  at.serialize(archive);
  archive.numbers(step);
  archive.numbers(x.head(size));
  for (Vector* part : {&fallback, &anchor, &streaks, &presence, &variances}) archive.numbers(*part);
  archive.numbers(covariance.topLeftCorner(size, size));
  archive.numbers(sensitivity.leftCols(size));
}

void KalmanFilter::Start::serialize(Archive& archive) {
  for (Vector* part : {&theta, &x}) archive.numbers(*part);
  for (Matrix* part : {&covariance, &sensitivity}) archive.numbers(*part);
}

void KalmanFilter::Tally::clear() {
  samples = readings = cost = best_cost = settling = explained = delay_score = delay_information =
      0;
  cross.setZero();
  squares.setZero();
  theta_by_delay.setZero();
}

void KalmanFilter::Tally::serialize(Archive& archive) {
  for (double* part :
       {&samples, &readings, &cost, &best_cost, &explained, &delay_score, &delay_information}) {
    archive.number(*part);
  }
  for (Vector* part : {&squares, &theta_by_delay}) archive.numbers(*part);
  archive.numbers(cross);
  start.serialize(archive);
}

KalmanFilter::KalmanFilter(const Plant& plant, GramInverse& gram, NoiseScore* score)
    : information(gram),
      plant_(plant),
      model_(plant.dynamics.model()),
      score_(score),
      d_(model_.states()),
      m_(model_.inputs()),
      n_(model_.parameter_count()),
      p_(plant.sensors.size()),
      size_(d_),
      own_step_(plant.dynamics, 1),
      transition_(d_, plant.dynamics.integrator()),
      innovations_(p_),
      seen_(1, d_ + m_),
      carried_(n_ + 1, 2 * d_),
      scratch_(2 * d_, 2 * d_),
      outputs_(1, p_),
      outputs_by_theta_(n_, p_),
      outputs_by_state_(p_, d_),
      row_(d_),
      feature_(n_ + 1),
      direction_(n_),
      gain_(2 * d_),
      spread_(d_) {
  plant.dynamics.prepare();
  const Vector state = Vector::Zero(d_);
  belief = {.at = {model_.parameters(), p_, d_, plant.dynamics.delay_line().delay},
            .step = Vector::Zero(n_),
            .x = Vector::Zero(2 * d_),
            .fallback = state,
            .anchor = state,
            .covariance = Matrix::Zero(2 * d_, 2 * d_),
            .sensitivity = Matrix::Zero(n_ + 1, 2 * d_),
            .streaks = Vector::Zero(p_),
            .presence = Vector::Ones(p_),
            .variances = Vector::Ones(p_)};
  belief.at.noise.head(p_ + d_).setOnes();
  belief.covariance.diagonal().head(d_).setOnes();
  tally = {.squares = state,
           .theta_by_delay = Vector::Zero(n_),
           .start = {belief.at.theta, state, Matrix::Identity(d_, d_), Matrix::Zero(n_ + 1, d_)},
           .cross = Matrix::Zero(d_, 2 * d_)};
}

void KalmanFilter::activate() {
  if (model_.parameters() != belief.at.theta) try_parameters(model_, belief.at.theta);
  if (belief.at.filtered_states() == d_) {
    belief.x.tail(d_).setZero();
    belief.covariance.rightCols(d_).setZero();
    belief.covariance.bottomRows(d_).setZero();
    belief.sensitivity.rightCols(d_).setZero();
  }
  const DelayLine& delay_line = plant_.dynamics.delay_line();
  if (delay_line.open) plant_.dynamics.set_delay(delay_line.clamped(belief.at.delay));
}

void KalmanFilter::begin(VectorIn guess) {
  belief.state() = belief.fallback = belief.anchor = guess;
  belief.x.tail(d_).setZero();
  belief.covariance.setZero();
  belief.covariance.diagonal() << (kGuessSpreads * belief.at.spread).cwiseAbs2(),
      kLoadAge * belief.at.drifts();
  belief.sensitivity.setZero();
  belief.streaks.setZero();
  tally.cross.setZero();
}

/// A start that is known moves with theta as the readings made it move, so it tells nothing about
/// theta a second time. The guess then counts as a reading of each state.
void KalmanFilter::jump(VectorIn guess, const Hints& hints) {
  begin(guess);
  auto covariance = belief.covariance.topLeftCorner(d_, d_);
  auto sensitivity = belief.sensitivity.leftCols(d_);
  if (hints.first != nullptr) {
    begin(hints.first->x);
    covariance.diagonal() = hints.first->deviations.cwiseAbs2();
  }
  if (const Start* const known = hints.start) {
    spread_ = covariance.diagonal();
    direction_ = belief.at.theta - known->theta;
    belief.state() = known->x + known->sensitivity.topRows(n_).transpose().lazyProduct(direction_);
    // Rounding would grow by the same factor in each pass, if it were not taken out.
    covariance = kStartWidening / 2 * (known->covariance + known->covariance.transpose());
    covariance.diagonal() +=
        1e-12 * (known->covariance.diagonal() + 1e-4 * belief.at.spread.cwiseAbs2());
    sensitivity = known->sensitivity;
    for (int k = 0; k < d_; ++k) {
      const double variance = covariance(k, k) + spread_[k];
      if (!(variance > 0)) continue;
      row_ = covariance.col(k);
      feature_ = sensitivity.col(k);
      belief.state() += (belief.anchor[k] - belief.x[k]) / variance * row_;
      kalman::update(row_, variance, feature_, covariance, sensitivity);
    }
  }
  if (!smooths_) return;
  tally.start.theta = belief.at.theta;
  tally.start.x = belief.state();
  tally.start.covariance = tally.cross.leftCols(d_) = covariance;
  tally.start.sensitivity = sensitivity;
}

/// A fixed-point smoother.
void KalmanFilter::smooth_start(double error, double variance) {
  spread_.setZero();
  add_product(spread_, tally.cross.leftCols(d_), row_);
  tally.start.x += error / variance * spread_;
  kalman::update(spread_, variance, feature_, tally.start.covariance, tally.start.sensitivity);
  add_product(tally.cross.leftCols(size_), spread_, gain_.head(size_).transpose(), -1 / variance);
}

void KalmanFilter::recentre(VectorIn theta) {
  direction_ = theta - belief.at.theta;
  belief.x += belief.sensitivity.topRows(n_).transpose().lazyProduct(direction_);
  belief.step -= direction_;
  belief.at.theta = theta;
}

void KalmanFilter::fail() {
  tally.cost += kFailureCost;
  tally.best_cost += kFailureCost;
}

KalmanFilter::Outcome KalmanFilter::take(const Samples::Sample& sample, const Hints& hints) {
  Outcome outcome;
  size_ = belief.at.filtered_states();
  smooths_ = hints.smooths_start;
  // A known start was fitted to this very reading, which would then call for no noise at all.
  scores_ = score_ != nullptr && !(sample.is_jump() && hints.start != nullptr);
  age_ = sample.is_jump() ? 0 : std::min(age_ + 1, kSettlingSamples);
  bool stepped = false;
  if (sample.is_jump()) {
    jump(sample.point.head(d_), hints);
  } else {
    outcome.linearized = hints.steps == nullptr || !is_near(*hints.steps, hints.index);
    stepped = !outcome.linearized || linearize(sample);
    if (!stepped || !plant_.dynamics.delay_line().covers(sample.point)) {
      belief.covariance.diagonal().head(d_) += (kBlindSpreads * belief.at.spread).cwiseAbs2();
    }
  }
  if (stepped) {
    outcome.linearized ? predict(own_step_, 0) : predict(*hints.steps, hints.index);
  } else if (score_ != nullptr) {
    score_->add_jump();
  }
  information.forget();

  seen_.leftCols(d_) = belief.state().transpose();
  seen_.rightCols(m_) = plant_.dynamics.delay_line().last_input(sample.point, d_, m_).transpose();
  plant_.sensors.linearize(seen_, outputs_, outputs_by_theta_, outputs_by_state_);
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

  const double size = belief.x.squaredNorm() + belief.covariance.leftCols(size_).squaredNorm() +
                      belief.sensitivity.leftCols(size_).squaredNorm() +
                      (smooths_ ? tally.cross.squaredNorm() : 0);
  if (!(size < 1e120)) {
    fail();
    begin(belief.anchor);
  }
  tally.samples += 1;
  tally.squares += (belief.state() - belief.anchor).cwiseAbs2();
  return outcome;
}

/// Within its own deviation, the estimate is no better a point than the other.
bool KalmanFilter::is_near(const Linearization& steps, int index) const {
  return ((belief.state() - steps.state(index)).array().square() <=
          belief.covariance.diagonal().head(d_).array() +
              (kNearSpreads * belief.at.spread.array()).square())
             .all() &&
         steps.is_finite(index);
}

bool KalmanFilter::linearize(const Samples::Sample& sample) {
  own_step_.points = sample.point.transpose();
  own_step_.durations[0] = sample.duration;
  for (int tries = 0; tries < 2; ++tries) {
    own_step_.points.leftCols(d_) = belief.state().transpose();
    own_step_.compute(plant_.dynamics, 1, score_ != nullptr && plant_.dynamics.delay_line().open);
    if (own_step_.is_finite(0)) return true;
    // Noise may have taken the estimate out of the model's domain.
    belief.state() = belief.fallback;
  }
  belief.fallback = belief.anchor;
  fail();
  return false;
}

void KalmanFilter::predict(const Linearization& steps, int index) {
  const double periods = steps.durations[index] / plant_.dynamics.dt();
  transition_.set(steps.by_state(index), periods);
  const auto jacobian = transition_.jacobian.topLeftCorner(size_, size_);
  if (score_ != nullptr) score_->add_step(steps.by_state(index), periods);
  if (listener != nullptr) listener->add_step(steps, index, transition_);

  gain_ = belief.x;
  gain_.head(d_) -= belief.fallback = steps.state(index);
  belief.state() = belief.fallback + steps.change(index);
  add_product(belief.x.head(d_), jacobian.topRows(d_), gain_.head(size_));

  carried_.topLeftCorner(n_, d_) = steps.by_theta(index);
  carried_.row(n_).head(d_) = steps.by_delay(index);
  carried_.rightCols(d_) = belief.sensitivity.rightCols(d_);
  kalman::propagate(jacobian.topRows(d_), belief.sensitivity.leftCols(size_),
                    carried_.leftCols(d_));
  belief.sensitivity.swap(carried_);

  auto square = scratch_.topLeftCorner(size_, size_);
  kalman::predict_covariance(jacobian, belief.covariance.topLeftCorner(size_, size_), square);
  auto pushes = scratch_.topLeftCorner(d_, d_);
  pushes = transition_.reach * belief.at.disturbances().asDiagonal();
  add_product(belief.covariance.topLeftCorner(d_, d_), pushes, transition_.reach.transpose(),
              periods);
  belief.covariance.diagonal().tail(d_) += periods * belief.at.drifts();
  if (!smooths_) return;
  pushes.setZero();
  kalman::propagate(jacobian.topRows(d_), tally.cross.leftCols(size_), pushes);
  tally.cross.leftCols(d_) = pushes;
}

void KalmanFilter::weigh(int sensor, double reading, Outcome& outcome) {
  row_ = outputs_by_state_.row(sensor).transpose();
  // The sensors before this one have moved the state since it was linearised.
  const double output =
      outputs_(0, sensor) + row_.dot(belief.state() - seen_.row(0).head(d_).transpose());
  const double error = plant_.sensors.difference(sensor, reading, output);
  feature_ << outputs_by_theta_.col(sensor), 0;
  kalman::propagate(row_.transpose(), belief.sensitivity.leftCols(d_), feature_);
  for (const int i : plant_.held) feature_[i] = 0;
  const auto feature = feature_.head(n_);
  if (!(std::abs(error) < 1e15 && row_.allFinite() && GramInverse::can_take(feature_))) {
    fail();
    ++outcome.wild;
    return;
  }

  direction_ = feature;
  information.solve(direction_);
  const double doubt = std::max(direction_.dot(feature), 0.0);
  const double residual = error - feature.dot(belief.step);
  auto covariance = belief.covariance.topLeftCorner(size_, size_);
  auto gain = gain_.head(size_);
  const double noise = belief.at.noise[sensor];
  double variance = kalman::innovation_variance(row_, noise, covariance, gain);
  if (score_ != nullptr) {
    tally.readings += 1;
    tally.cost += robust_cost(error, variance);
    const double best = robust_cost(residual, variance + doubt);
    tally.best_cost += best;
    tally.settling += age_ < kSettlingSamples ? best : 0;
  }

  double& streak = belief.streaks[sensor];
  streak = std::abs(residual) > kWildDeviations * std::sqrt(variance + doubt) ? streak + 1 : 0;
  if (streak > 0) {
    if (streak <= kLongestBurst) {
      // A lone spike says nothing about the noise. Several wild readings say that it is larger.
      gain.setZero();
      if (scores_ && streak > 1)
        score_->add_reading(sensor, row_, gain, kWildDeviations * std::sqrt(variance), variance);
      return void(++outcome.wild);
    }
    // The state is not where it was thought to be, so it gives way, and theta does not.
    spread_ = belief.at.spread.cwiseAbs2();
    const double seen = spread_.dot(row_.cwiseAbs2());
    if (seen > 0) covariance.diagonal().head(d_) += residual * residual / seen * spread_;
    variance = kalman::innovation_variance(row_, noise, covariance, gain);
  }

  const double total = variance + doubt;
  innovations_[sensor] = residual / std::sqrt(total);
  belief.variances[sensor] = variance;
  ++outcome.used;
  if (score_ != nullptr) {
    tally.explained += error * error / variance - residual * residual / total;
    const double own = feature_[n_] - feature.dot(tally.theta_by_delay);
    tally.theta_by_delay += own / total * direction_;
    tally.delay_score += own * residual / total;
    tally.delay_information += own * own / total;
  }
  belief.step += residual / total * direction_;
  direction_ = feature / std::sqrt(variance);
  if (GramInverse::can_take(direction_)) outcome.gain += information.add(direction_);

  if (smooths_) smooth_start(error, variance);
  kalman::update(gain, variance, feature_, covariance, belief.sensitivity.leftCols(size_));
  gain /= variance;
  belief.x.head(size_) += error * gain;
  if (listener != nullptr) {
    listener->add_reading(
        {sensor, row_, outputs_by_theta_.col(sensor), gain, error, variance, innovations_[sensor]});
  }
  if (!scores_) return;
  // While theta is clearly off, its error would pass for a disturbance, so the residual stands in.
  // By chance, what it explains is chi-square with n degrees of freedom.
  const bool is_off = tally.explained > n_ + 3 * std::sqrt(2.0 * n_);
  score_->add_reading(sensor, row_, gain,
                      is_off ? innovations_[sensor] * std::sqrt(variance) : error, variance);
}

}  // namespace flexplore::detail
