// The step function: learn from the last transition, update the Gram inverse, choose the input.

#include "explorer_state.hpp"
#include "support/require.hpp"
#include "support/subnormals.hpp"

namespace flexplore {

using detail::GramInverse;
using detail::require_finite;

Explorer::Explorer(Model model, const Options& options)
    : state_(std::make_unique<State>(std::move(model), options)) {}
Explorer::Explorer(Explorer&& other) noexcept = default;
Explorer& Explorer::operator=(Explorer&& other) noexcept = default;
Explorer::~Explorer() = default;

const Vector& Explorer::step(VectorIn x, const Feedback& feedback) {
  State& s = *state_;
  require_finite("x", x, s.state.size());
  if (feedback.applied) require_finite("u", *feedback.applied, s.input.size());
  if (feedback.before_jump) require_finite("before_jump", *feedback.before_jump, s.state.size());
  s.theta_before = s.model.parameters();

  [[maybe_unused]] const detail::NoSubnormals no_subnormals;
  s.report = {};
  if (s.steps > 0 && (feedback.before_jump || !feedback.reset)) {
    if (feedback.applied) s.input = *feedback.applied;
    s.learn(feedback.before_jump ? *feedback.before_jump : x);
  }
  if (feedback.reset || feedback.before_jump) s.filter.interrupt();

  s.state = x;
  s.choose();
  ++s.steps;
  return s.input;
}

void Explorer::State::learn(VectorIn reached) {
  using Verdict = detail::SensorFilter::Verdict;
  const Verdict verdict = filter.take(state, input, reached);
  report.rejected = verdict == Verdict::wild;
  if (verdict != Verdict::ready) return;

  const Context now = context();
  if (guard) guard->observe(now, filter.point(), filter.rate());
  if (!training->learn(now, filter.point(), filter.rate())) {
    report.rejected = true;
    return;
  }
  point = filter.point().transpose();
  model.features(point, features);
  if (!GramInverse::can_take(features)) {
    model.set_parameters(theta_before);
    report.rejected = true;
    return;
  }
  information.forget();
  report.information_gain = information.add(features);
  training->conclude(now, features);
  recent.push(filter.point(), filter.rate());
  report.learned = true;
}

void Explorer::State::choose() {
  const Context now = context();
  const auto enforce_limits = [&] {
    if (!input.allFinite()) input.setZero();
    limits.project(input);
  };
  if (guard) guard->prepare(now, state);
  policy->choose(now, state, input);
  enforce_limits();
  if (guard && guard->steer(now, state, input)) {
    report.steered = true;
    enforce_limits();
  }
  limits.commit(input);
}

void Explorer::warm_start(MatrixIn points) {
  State& s = *state_;
  detail::require_shape("points", points, points.rows(), s.point.cols());
  detail::require(points.allFinite(), "points has a value that is not finite");
  Matrix rate(1, s.model.states());
  for (Eigen::Index i = 0; i < points.rows(); ++i) {
    s.point = points.row(i);
    s.model.predict(s.point, rate);
    s.model.features(s.point, s.features);
    if (!rate.allFinite() || !GramInverse::can_take(s.features)) continue;
    s.information.add(s.features);
    s.training->remember(s.context(), s.point.transpose(), rate.transpose());
  }
}

const Model& Explorer::model() const { return state_->model; }
std::int64_t Explorer::steps() const { return state_->steps; }
const StepReport& Explorer::last_step() const { return state_->report; }
bool Explorer::information_is_exact() const { return state_->information.is_exact(); }

}  // namespace flexplore
