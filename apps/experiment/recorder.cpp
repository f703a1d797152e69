#include "experiment/recorder.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "experiment/rig.hpp"
#include "support/require.hpp"

namespace flexplore::experiment {
namespace {

constexpr int kMostSteps = 100'000'000;
constexpr int kCurvePoints = 40;  // a score can cost as much as a hundred steps
constexpr double kMostHistory = 1e8;

}  // namespace

int steps_of(const systems::System& system, std::optional<int> asked) {
  const int steps = asked.value_or(system.description().steps);
  detail::require_between("--steps", steps, 1, kMostSteps);
  return steps;
}

bool has_state_bounds(const Limits& limits) {
  return !limits.state_min.empty() || !limits.state_max.empty();
}

Recorder::Recorder(systems::System& system, Model model, Settings settings)
    : system_(system),
      model_(std::move(model)),
      settings_(std::move(settings)),
      start_(system.start()),
      recording_{.name = settings_.name, .errors = {.name = settings_.name}} {
  const int columns = settings_.steps + 1;
  step_us_.reserve(columns);
  if (!settings_.keep_history) return;
  const double numbers = static_cast<double>(columns) * (model_.states() + model_.inputs());
  detail::require(numbers <= kMostHistory,
                  "the trajectory would hold {:g} numbers, and the limit is {:g}; take fewer "
                  "--steps, or leave out --out",
                  numbers, kMostHistory);
  recording_.states.resize(model_.states(), columns);
  recording_.inputs.resize(model_.inputs(), columns);
}

void Recorder::record(VectorIn x, VectorIn u) {
  const double seconds = settings_.clock() - started_;
  const int step = static_cast<int>(step_us_.size());
  detail::require(step <= settings_.steps, "the run has only {} steps", settings_.steps);
  step_us_.push_back(1e6 * seconds);
  if (settings_.keep_history) {
    recording_.states.col(step) = x;
    recording_.inputs.col(step) = u;
  }
  if (step > 0) check_bounds(x);
  score(step);
}

void Recorder::score(int step) {
  const systems::Description& about = system_.description();
  const bool last = step == settings_.steps;
  const int stride = (settings_.steps + kCurvePoints - 1) / kCurvePoints;
  const bool drawn = settings_.keep_history && (last || step % stride == 0);
  const bool summed = about.average_from && step >= *about.average_from && !last;
  const bool seeking = about.goal && std::isinf(recording_.samples_to_goal);
  // The first score refuses a model that the system cannot score, before any time is spent on it.
  if (step > 0 && !last && !drawn && !summed && !seeking) return;

  recording_.error = system_.error(model_, step);
  if (drawn) {
    recording_.errors.x.push_back(step);
    recording_.errors.y.push_back(recording_.error);
  }
  if (summed) {
    error_sum_ += recording_.error;
    ++errors_summed_;
  }
  if (seeking && recording_.error <= *about.goal) recording_.samples_to_goal = step;
}

void Recorder::check_bounds(VectorIn x) {
  bool outside = false;
  const auto check = [&](const std::vector<double>& bounds, double outwards) {
    for (int i = 0; i < std::ssize(bounds); ++i) {
      outside = outside || outwards * (x[i] - bounds[i]) > 0;
      if (outwards * (bounds[i] - start_[i]) <= 0) continue;
      recording_.reach = std::max(recording_.reach, (x[i] - start_[i]) / (bounds[i] - start_[i]));
    }
  };
  check(settings_.limits.state_min, -1);
  check(settings_.limits.state_max, 1);
  if (outside) ++steps_outside_;
}

Recording Recorder::finish() {
  if (errors_summed_ > 0) recording_.error = error_sum_ / errors_summed_;
  recording_.outside = static_cast<double>(steps_outside_) / settings_.steps;
  recording_.step_us_median = measure::quantile(step_us_, 0.5);
  recording_.step_us_p99 = measure::quantile(step_us_, 0.99);
  recording_.step_us_mean =
      std::accumulate(step_us_.begin(), step_us_.end(), 0.0) / static_cast<double>(step_us_.size());
  return std::move(recording_);
}

Recording explore(systems::System& system, Explorer& explorer, const Settings& settings) {
  Rig rig(system);
  Recorder recorder(system, explorer.model(), settings);
  for (int t = 0; t <= settings.steps; ++t) {
    const Feedback feedback = rig.feedback();
    recorder.start_clock();
    const Vector& u = explorer.step(rig.state(), feedback);
    recorder.record(rig.state(), u);
    if (t < settings.steps) rig.apply(u);
  }
  return recorder.finish();
}

}  // namespace flexplore::experiment
