// The step function: learn from the last transition, update the Gram inverse, choose the input.

#include <array>
#include <utility>

#include "explorer/exploration.hpp"
#include "model/state.hpp"
#include "support/require.hpp"
#include "support/subnormals.hpp"

namespace flexplore {

using detail::require_finite;

namespace {

void require_reading(std::string_view name, VectorIn x, const detail::Exploration& run) {
  if (!run.estimator) return require_finite(name, x, run.model.states());
  detail::require_size(name, x.size(), run.estimator->sensors());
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
  s.run->limits.check(feedback.nominal);
  s.run->theta_before = s.model.parameters();

  [[maybe_unused]] const detail::NoSubnormals no_subnormals;
  std::string& failure = detail::state_of(s.model).source->failure;
  failure.clear();
  s.report = {};
  s.run->take_in(x, feedback, s.report);
  if (s.run->estimator) s.run->estimator->conclude();
  if (!s.report.rejected && s.run->observer.is_familiar())
    s.run->stops.note(x, feedback.reset || feedback.before_jump);
  s.run->choose(s.input, s.report);
  s.run->share_timing();
  ++s.run->steps;
  s.report.model_error = failure;
  return s.input;
}

namespace detail {

/// The mean steps for which a random input is held, while there is no model to plan with.
/// The plant's pace is unknown, so these take turns.
constexpr std::array kBlindHolds{16, 4};
constexpr int kBlindTurn = 48;

template <class Call>
bool Exploration::survive(const Call& call) {
  try {
    return call();
  } catch (const std::exception&) {
    if (state_of(model).source->failure.empty()) throw;
    return false;
  }
}

void Exploration::take_in(VectorIn x, const Feedback& feedback, StepReport& report) {
  const bool is_linked = std::exchange(sample_lost, 0) == 0 && steps > 0;
  const bool has_transition = is_linked && (feedback.before_jump || !feedback.reset);
  if (has_transition) follow(feedback.before_jump ? *feedback.before_jump : x, feedback, report);
  blocked = is_linked && (!has_transition || (report.rejected && !report.learned));
  note_progress(x, has_transition && !feedback.before_jump, report);
  last_nominal = limits.nominal();
  limits.centre_on(feedback.nominal);
  law.set_active(feedback.nominal.has_value());
  if (has_transition && !feedback.before_jump) return;

  history.doubt();
  law.jump();
  Eigen::Map<Vector> input(point.data(), model.inputs());
  if (feedback.applied) {
    // The rig has this input now, whatever was asked before the jump.
    input = *feedback.applied;
    limits.admit(input);
    history.continue_from(input);
    if (!has_transition) history.assume(input);
  } else if (feedback.nominal && steps == 0) {
    input = *feedback.nominal;
    limits.clip(input);
    history.assume(input);
  }
  if (estimator) {
    estimator->jump(x);
  } else {
    observer.jump(x);
  }
}

void Exploration::follow(VectorIn x, const Feedback& feedback, StepReport& report) {
  if (estimator) {
    if (feedback.applied && limits.is_credible(*feedback.applied)) {
      history.correct(*feedback.applied);
    } else if (feedback.applied) {
      history.doubt();
    }
    estimator->follow(x, report);
    return;
  }
  const Observer::Verdict verdict = observer.follow(x, feedback.applied);
  report.learned = verdict == Observer::Verdict::ready && learn(report);
  report.rejected = verdict != Observer::Verdict::waiting && !report.learned;
  if (bounds.any()) keep_bounds();
}

void Exploration::note_progress(VectorIn x, bool follows, StepReport& report) {
  // Frozen weights with sensors gain nothing, and a blank network gains later.
  const bool should_gain =
      estimator ? estimator->can_plan() && !std::holds_alternative<learner::Adam>(options.learner)
                : steps > options.smoothing + delayed.delay_line().depth();
  progress->note({.reading = x,
                  .input = history.applied(static_cast<int>(delay())),
                  .follows = follows,
                  .is_wild = report.rejected,
                  .wasted = should_gain && report.information_gain == 0});
  report.warning = progress->warning();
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

bool Exploration::learn(StepReport& report) {
  const Context now = context();
  if (guard) guard->observe(delayed, observer.point(), observer.rate());
  if (!survive([&] { return training->learn(now, observer.point(), observer.rate()); }))
    return false;
  delayed.features(as_row(observer.point()), features);
  if (!GramInverse::can_take(features)) {
    model.set_parameters(theta_before);
    return false;
  }
  information.forget();
  report.information_gain = information.add(features);
  recent.push(observer.point(), observer.rate());
  witnesses.offer(observer.point(), observer.rate(), report.information_gain, steps);
  if (delay_search) delay_search->keep_up(delayed, {recent.points(), recent.rates()}, steps);
  training->conclude(now, features);
  return true;
}

void Exploration::choose(VectorOut input, StepReport& report) {
  // The input acts on the state that those still on their way will bring about.
  const int d = model.states();
  Eigen::Map<Vector> arrival(point.data(), d);
  arrival = observer.state();
  history.play_out(planned, delay(), point);
  if (Gate::is_absurd(arrival)) arrival = observer.state();
  if (law.is_active() && observer.is_familiar()) law.observe(arrival);
  if (purpose) purpose->aim(information, steps);

  // Until the end, `input` is what is added to the nominal input.
  const auto enforce_limits = [&] {
    if (!input.allFinite()) input.setZero();
    limits.project(input);
  };
  limits.count_from(held_before = history.asked());
  if (guard) guard->prepare(information, observer.state(), observer.is_familiar(), delay());
  input = history.applied(0) - last_nominal;
  last_added = history.asked() - last_nominal;
  if (estimator && !estimator->can_plan()) {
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
  enforce_limits();
  if (guard && (!estimator || estimator->can_plan()) &&
      guard->steer(generator, information, arrival, input)) {
    report.steered = true;
    if (escape && !guard->is_returning()) escape->insist(input);
    enforce_limits();
  }
  limits.add_nominal(input);
  history.send(input);
}

}  // namespace detail
}  // namespace flexplore
