// The step function: learn from the last transition, update the Gram inverse, choose the input.

#include "explorer/exploration.hpp"
#include "model/state.hpp"
#include "support/require.hpp"
#include "support/subnormals.hpp"

namespace flexplore {

using detail::require_finite;

const Vector& Explorer::step(VectorIn x, const Feedback& feedback) {
  State& s = *state_;
  require_finite("x", x, s.model.states());
  if (feedback.applied) require_finite("u", *feedback.applied, s.model.inputs());
  if (feedback.before_jump) require_finite("before_jump", *feedback.before_jump, s.model.states());
  s.run->theta_before = s.model.parameters();

  [[maybe_unused]] const detail::NoSubnormals no_subnormals;
  std::string& failure = detail::state_of(s.model).source->failure;
  failure.clear();
  s.report = {};
  s.run->take_in(x, feedback, s.report);
  s.run->choose(s.input, s.report);
  s.run->share_timing();
  ++s.run->steps;
  s.report.model_error = failure;
  return s.input;
}

namespace detail {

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
  const bool has_transition = steps > 0 && (feedback.before_jump || !feedback.reset);
  if (has_transition) {
    const Observer::Verdict verdict =
        observer.follow(feedback.before_jump ? *feedback.before_jump : x, feedback.applied);
    report.learned = verdict == Observer::Verdict::ready && learn(report);
    report.rejected = verdict != Observer::Verdict::waiting && !report.learned;
    if (!feedback.before_jump) return;
  }

  observer.jump(x);
  history.doubt();
  if (!feedback.applied) return;
  // The rig has this input now, whatever was asked before the jump.
  Eigen::Map<Vector> input(point.data(), model.inputs());
  input = *feedback.applied;
  limits.confine(input);
  history.continue_from(input);
  if (!has_transition) history.assume(input);
}

bool Exploration::learn(StepReport& report) {
  const Context now = context();
  if (guard) guard->observe(paired, observer.point(), observer.rate());
  if (!survive([&] { return training->learn(now, observer.point(), observer.rate()); }))
    return false;
  paired.features(as_row(observer.point()), features);
  if (!GramInverse::can_take(features)) {
    model.set_parameters(theta_before);
    return false;
  }
  information.forget();
  report.information_gain = information.add(features);
  recent.push(observer.point(), observer.rate());
  witnesses.offer(observer.point(), observer.rate(), report.information_gain, steps);
  if (delay_search) delay_search->keep_up(paired, {recent.points(), recent.rates()}, steps);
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

  const auto enforce_limits = [&] {
    if (!input.allFinite()) input.setZero();
    limits.project(input);
  };
  limits.count_from(history.asked());
  if (guard) guard->prepare(information, observer.state(), observer.is_familiar(), delay());
  input = history.applied(0);
  if (!survive([&] { return policy->choose(context(), arrival, input), true; })) input.setZero();
  enforce_limits();
  if (guard && guard->steer(generator, arrival, input)) {
    report.steered = true;
    enforce_limits();
  }
  history.send(input);
}

}  // namespace detail
}  // namespace flexplore
