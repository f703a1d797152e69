#include "support/option_table.hpp"

#include "support/names.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

void check_periods(double shortest, double longest) {
  require_between("shortest_period", shortest, 2, 1e9);
  require_between("longest_period", longest, shortest, 1e9);
}

void check_settings(const auto& /*nothing to check*/) {}
void check_settings(const policy::Lookahead& options) {
  require_between("horizon", options.horizon, 1, 10'000);
  require_between("candidates", options.candidates, 2, 10'000);
}
void check_settings(const policy::Episodic& options) {
  require_between("horizon", options.horizon, 1, 10'000);
  require_between("iterations", options.iterations, 1, 10'000);
}
void check_settings(const policy::HeldRandom& options) {
  require_between("hold", options.hold, 1, 1e9);
}
void check_settings(const policy::Prbs& options) { require_between("hold", options.hold, 1, 1e9); }
void check_settings(const policy::Periodic& options) {
  require_between("period", options.period, 2, 1e9);
}
void check_settings(const policy::Chirp& options) {
  check_periods(options.shortest_period, options.longest_period);
  require_between("sweep", options.sweep, 1, 1e9);
}
void check_settings(const policy::Multisine& options) {
  check_periods(options.shortest_period, options.longest_period);
  require_between("tones", options.tones, 1, 1000);
}
void check_settings(const learner::Adam& options) {
  require_between("learning_rate", options.learning_rate, 0, 1e12);
  require_between("batch", options.batch, 1, 1e8);
}
void check_settings(const learner::GaussNewton& options) {
  require_between("capacity", options.capacity, 1, 1e8);
}

}  // namespace

void check_timing(const std::optional<Integrator>& integrator, const std::optional<Delay>& delay) {
  if (integrator) {
    require_between("integrator", static_cast<int>(*integrator), 0, kIntegratorNames.size() - 1);
  }
  if (delay) require_between("delay", delay->steps, 0, kLongestDelay);
}

void check_options(const Options& options) {
  require_positive("dt", options.dt);
  if (options.regularization)
    require_between("regularization", *options.regularization, 1e-30, 1e30);
  require_between("forgetting", options.forgetting, 0.5, 1);
  require_between("smoothing", options.smoothing, 1, 10'000);
  require_between("exact_limit", options.exact_limit, 1, 1e9);
  require_between("state_horizon", options.limits.state_horizon, 1, 10'000);
  check_timing(options.integrator, options.delay);
  std::visit([](const auto& settings) { check_settings(settings); }, options.policy);
  std::visit([](const auto& settings) { check_settings(settings); }, options.learner);
}

void check_options(const FitOptions& options) {
  if (options.horizon) require_between("horizon", *options.horizon, 1, 1e6);
  require_between("iterations", options.iterations, 0, 1e6);
  require_between("max_rows", options.max_rows, 2, 1e8);
  check_timing(options.integrator, options.delay);
}

}  // namespace flexplore::detail
