// The step function: estimate, add information, choose, limit.

#include <array>
#include <cmath>
#include <utility>

#include "explorer/exploration.hpp"
#include "model/state.hpp"
#include "support/require.hpp"
#include "support/subnormals.hpp"

namespace flexplore {

using detail::require_finite;

namespace {

void require_reading(std::string_view name, VectorIn x, const detail::Exploration& run) {
  if (!run.has_sensors) return require_finite(name, x, run.model.states());
  detail::require_size(name, x.size(), run.estimator->sensors().size());
  for (Eigen::Index i = 0; i < x.size(); ++i) {
    detail::require(!std::isinf(x[i]), "{}[{}] is {}; it must be finite, or NaN if it is missing",
                    name, i, x[i]);
  }
}

}  // namespace

const Vector& Explorer::step(VectorIn x, const Feedback& feedback) {
  State& s = *state_;
  require_reading("x", x, *s.run);
  if (feedback.applied) require_finite("u", *feedback.applied, s.model.inputs());
  if (feedback.before_jump) require_reading("before_jump", *feedback.before_jump, *s.run);
  if (feedback.nominal || !s.run->holder) s.run->limits.check(feedback.nominal);
  s.run->theta_before = s.model.parameters();

  [[maybe_unused]] const detail::NoSubnormals no_subnormals;
  std::string& failure = detail::state_of(s.model).source->failure;
  failure.clear();
  s.report = {};
  detail::Exploration& run = *s.run;

  const bool follows = run.estimate(x, feedback, s.report);
  s.report.information_gain = run.estimator->add_information();
  // A rig at rest is meant to teach nothing.
  if (!feedback.rest) run.note_progress(x, follows, s.report);
  run.watch(x, follows, feedback.rest, s.report);
  run.choose(s.input);
  run.limit(feedback.rest, s.input, s.report);
  s.report.done = run.goal && run.goal->is_met(run.steps) && s.report.warning.empty();

  run.share_timing();
  ++run.steps;
  s.report.model_error = failure;
  return s.input;
}

namespace detail {

/// The mean steps for which a random input is held, while there is no model to plan with.
/// The plant's pace is unknown, so these take turns.
constexpr std::array kBlindHolds{16, 4};
constexpr int kBlindTurn = 48;

bool Exploration::estimate(VectorIn x, const Feedback& feedback, StepReport& report) {
  const bool is_linked = std::exchange(sample_lost, 0) == 0 && steps > 0;
  const bool has_transition = is_linked && (feedback.before_jump || !feedback.reset);
  if (has_transition)
    estimator->follow(feedback.before_jump ? *feedback.before_jump : x, feedback, report);
  blocked = is_linked && (!has_transition || (report.rejected && !report.learned));
  last_nominal = limits.nominal();
  if (holder && steps == 0) holder->hold(x, feedback.applied);
  const bool holds = holder && !feedback.nominal;
  limits.centre_on(holds ? InputLimits::Nominal(holder->input()) : feedback.nominal);
  law.set_active(feedback.nominal.has_value());
  if (has_transition && !feedback.before_jump) {
    if (!report.rejected && observer.is_familiar()) stops.note(x, false);
    return true;
  }

  history.doubt();
  law.jump();
  Eigen::Map<Vector> input(point.data(), model.inputs());
  if (feedback.applied) {
    // The rig has this input now, whatever was asked before the jump.
    input = *feedback.applied;
    limits.admit(input);
    history.continue_from(input);
    if (!has_transition) history.assume(input);
  } else if ((feedback.nominal || holds) && steps == 0) {
    input = limits.nominal();
    limits.clip(input);
    if (holds) history.continue_from(input);
    history.assume(input);
  }
  estimator->jump(x);
  if (!report.rejected && observer.is_familiar())
    stops.note(x, feedback.reset || feedback.before_jump);
  return false;
}

void Exploration::note_progress(VectorIn x, bool follows, StepReport& report) {
  progress->note({.reading = x,
                  .input = history.applied(static_cast<int>(delay())),
                  .follows = follows,
                  .is_wild = report.rejected,
                  .wasted = estimator->should_learn() && report.information_gain == 0});
  report.warning = progress->warning();
}

void Exploration::watch(VectorIn x, bool follows, bool rests, const StepReport& report) {
  if (rests || !report.rejected) stillness->note(x, estimator->sensors(), rests);
  if (!safety) return;
  sighted = observer.state();
  if (has_sensors) estimator->write_doubts(doubts);
  // A reading owes nothing to a model that may be wrong.
  const std::vector<int>& measured = estimator->sensors().measured();
  for (int j = 0; j < std::ssize(measured); ++j) {
    if (std::isnan(x[j])) continue;
    sighted[measured[j]] = x[j];
    doubts[measured[j]] = 0;
  }
  last_added = history.applied(0) - last_nominal;
  const VectorIn state = has_sensors ? VectorIn(observer.state()) : VectorIn(sighted);
  safety->observe({state, sighted, doubts, last_added, static_cast<int>(std::lround(delay())),
                   follows, steps == 0});
}

void Exploration::keep_bounds() {
  bounded_theta = model.parameters();
  if (bounds.contain(bounded_theta)) return;
  // Least squares goes by M. The others find their own way along a bound.
  if (std::holds_alternative<learner::LeastSquares>(options.learner)) {
    bounds.project(bounded_theta, information);
  }
  bounds.clamp(bounded_theta);
  if (!try_parameters(model, bounded_theta)) model.set_parameters(theta_before);
}

void Exploration::choose(VectorOut input) {
  // The input acts on the state that those still on their way will bring about.
  const int d = model.states();
  Eigen::Map<Vector> arrival(point.data(), d);
  arrival = observer.state();
  history.play_out(planned, delay(), point);
  if (Gate::is_absurd(arrival)) arrival = observer.state();
  if (law.is_active() && observer.is_familiar()) law.observe(arrival);
  if (purpose) purpose->aim(information, steps);

  limits.count_from(held_before = history.asked());
  input = history.applied(0) - last_nominal;
  last_added = history.asked() - last_nominal;
  if (!estimator->can_plan()) {
    if (steps == 0 || generator.below(kBlindHolds.at(steps / kBlindTurn % 2)) == 0) {
      for (double& value : input) value = generator.uniform(-1, 1);
      limits.from_cube(input);
    } else {
      input = last_added;
    }
  } else if (!survive([&] { return policy->choose(context(), arrival, input), true; })) {
    input.setZero();
  }
  if (escape)
    escape->steer({last_added, blocked, blocked && stops.is_near(observer.state()), delay(), steps},
                  generator, input);
}

void Exploration::limit(bool rests, VectorOut input, StepReport& report) {
  const auto enforce_limits = [&] {
    if (!input.allFinite()) input.setZero();
    limits.project(input);
  };
  enforce_limits();
  if (rests) {
    input = limits.least();
    const bool is_still = stillness->is_still();
    const bool is_released = !safety || safety->rest(is_still, input);
    last_added = input;
    enforce_limits();
    report.at_rest = is_still && is_released && input == last_added;
  } else if (safety && safety->steer(generator, input)) {
    report.steered = true;
    enforce_limits();
  }
  if (safety && !safety->warning().empty()) report.warning = safety->warning();
  limits.add_nominal(input);
  history.send(input);
  if (shapes) shapes->note(input);
}

}  // namespace detail
}  // namespace flexplore
