#include "estimate/online_filter.hpp"

#include <algorithm>

#include "support/memory.hpp"

namespace flexplore::detail {

/// With forgetting, older samples would be of another plant.
int record_capacity(const Options& options, int numbers) {
  const auto* chosen = std::get_if<learner::GaussNewton>(&options.learner);
  const double capacity = (chosen != nullptr ? *chosen : learner::GaussNewton{}).capacity;
  const double kept = std::max(100.0, std::min(capacity, 2 / (1 - options.forgetting)));
  require_memory("the store", 8 * kept * numbers);
  return static_cast<int>(kept);
}

OnlineFilter::OnlineFilter(const Plant& plant, Prior& prior, Samples& samples,
                           GramInverse& information, int jumps)
    : plant_(plant),
      prior_(prior),
      samples_(samples),
      live_(plant, information),
      errors_(plant, prior, information, samples, jumps, kFilteredInStep),
      base_{live_.belief, information},
      theta_(prior.origin) {
  errors_.after_pass = [this] {
    live_.belief = errors_.filter().belief;
    live_.information = errors_.filter().information;
  };
}

void OnlineFilter::watch(FilterListener& listener, std::function<void()> after_pass) {
  errors_.filter().listener = &listener;
  errors_.after_pass = [own = std::move(errors_.after_pass), also = std::move(after_pass)] {
    own();
    also();
  };
}

void OnlineFilter::restart_passes() {
  errors_.restart(live_.belief.at);
  solver_ = Solver(PredictionErrors::kSchedule);
}

void OnlineFilter::restart(VectorIn guess) {
  if (has_base_ != 0) {
    live_.information = base_.information;
  } else {
    prior_.write_precision(prior_.origin, theta_);
    live_.information.restart(theta_);
    fresh_ = samples_.size();
  }
  live_.belief.step.setZero();
  live_.begin(guess);
  restart_passes();
}

void OnlineFilter::rebase() {
  base_.belief = live_.belief;
  base_.information = live_.information;
  has_base_ = has_rolled_ = 1;
  fresh_ = 0;
  restart_passes();
}

/// The user may have set the parameters since the last step.
void OnlineFilter::follow_model() {
  const Vector& theta = plant_.dynamics.model().parameters();
  if (theta == live_.belief.at.theta) return;
  prior_.origin = live_.belief.at.theta = theta;
  live_.belief.step.setZero();
  restart_passes();
}

void OnlineFilter::record(VectorIn point, VectorIn reading, double duration, bool is_on) {
  follow_model();
  if (fresh_ == samples_.capacity() && is_on) rebase();
  samples_.push(point, reading, duration);
  fresh_ = std::min(fresh_ + 1, samples_.capacity());
}

KalmanFilter::Outcome OnlineFilter::take() {
  const int newest = samples_.size() - 1;
  KalmanFilter::Hints hints{};
  if (newest == 0 && prior_.first_state) hints.first = &*prior_.first_state;
  const KalmanFilter::Outcome outcome = live_.take(samples_[newest], hints);
  const auto state = live_.belief.state();
  if (!samples_[newest].is_jump()) samples_.guess(newest, static_cast<int>(state.size())) = state;
  return outcome;
}

void OnlineFilter::improve() {
  follow_model();
  // The noise is known from the base, and a few samples would only spoil it.
  if (has_rolled_ == 0 || 4 * fresh_ >= samples_.capacity()) {
    errors_.first = samples_.size() - fresh_;
    errors_.base = has_base_ != 0 ? &base_ : nullptr;
    errors_.has_first_state = has_rolled_ == 0;
    errors_.seeks_delay = plant_.dynamics.delay_line().open && has_rolled_ == 0;
    double budget = kFilteredInStep;
    while (solver_.advance(errors_, budget) != Solver::Status::paused) {
    }
  }
  prior_.write_next(live_.belief.at.theta, live_.belief.step, live_.information, theta_);
  live_.recentre(theta_);
  live_.activate();
}

void OnlineFilter::add_information(const Samples& other, const Hypothesis& hypothesis) {
  if (has_base_ == 0) {
    prior_.write_precision(prior_.origin, theta_);
    base_.information.restart(theta_);
    base_.belief.at.theta = hypothesis.theta;
    has_base_ = 1;
  }
  for (GramInverse* information : {&base_.information, &live_.information}) {
    KalmanFilter filter(plant_, *information);
    filter.belief.at = hypothesis;
    filter.activate();
    for (int t = 0; t < other.size(); ++t) filter.take(other[t]);
  }
  restart_passes();
  live_.activate();
}

void OnlineFilter::serialize_counts(Archive& archive) {
  archive.integer(has_base_, 0, 1);
  archive.integer(has_rolled_, 0, 1);
  archive.integer(fresh_, 0, samples_.size());
}

void OnlineFilter::serialize(Archive& archive) {
  live_.belief.serialize(archive);
  errors_.serialize(archive);
  if (archive.version() >= 3) solver_.serialize(archive);
  if (has_base_ == 0) return;
  base_.belief.serialize(archive);
  base_.information.serialize(archive);
}

}  // namespace flexplore::detail
