// Checks the options and builds the explorer's parts.

#include <algorithm>
#include <cmath>

#include "estimate/learners/training.hpp"
#include "explorer/exploration.hpp"
#include "explorer/purposes.hpp"
#include "model/roles.hpp"
#include "model/state.hpp"
#include "model/state_space.hpp"
#include "plan/policies/policies.hpp"
#include "robot/robot.hpp"
#include "support/names.hpp"
#include "support/option_table.hpp"
#include "support/require.hpp"
#include "support/state_bounds.hpp"

namespace flexplore::detail {
namespace {

constexpr int kRecent = 256;
/// The safety filter allows for so many more steps of a delay that is yet to be found.
constexpr int kAllowedDelay = 6;

bool uses_sensors(const Options& options, const Model& model) {
  return !options.measured.empty() || model.outputs() > 0;
}

/// The default learner gives way to one that allows for sensors and their noise, and the built-in
/// network measures every state.
void resolve_sensors(Options& options, const Model& model) {
  if (options.measured.empty() && model.outputs() == 0 && StateSpace::of(model)) {
    for (int k = 0; k < model.states(); ++k) options.measured.push_back(k);
  }
  const auto* adam = std::get_if<learner::Adam>(&options.learner);
  const learner::Adam usual;
  const bool is_default =
      adam != nullptr && adam->learning_rate == usual.learning_rate && adam->batch == usual.batch;
  if (!uses_sensors(options, model)) {
    require(options.start.empty() && options.start_error.empty(),
            "{} needs sensors: give measured, or a model with the method observe",
            options.start.empty() ? "start_error" : "start");
    if (is_default && !options.noise.empty() && !has_weights(model))
      options.learner = learner::GaussNewton{};
    return;
  }
  require(options.measured.empty() || model.outputs() == 0,
          "the model's method observe says what the sensors read, so do not give measured");
  require(options.smoothing == 1, "smoothing is of no use with sensors, whose noise is filtered");
  if (adam != nullptr && adam->learning_rate == 0) return;
  if (is_default) options.learner = learner::GaussNewton{};
  require(std::holds_alternative<learner::GaussNewton>(options.learner),
          "the learner {} needs the whole state; with sensors, use gauss-newton",
          name_of(options.learner));
}

Options resolved(Options options, const Model& model) {
  check_options(options);
  if (const auto& robot = state_of(model).robot) options = with_ranges(std::move(options), *robot);
  require_between("inputs", model.inputs(), 1, 1'000);
  resolve_sensors(options, model);
  const auto obstacle_with = [&](Integrator integrator) {
    return uses_sensors(options, model) ? "" : obstacle_to(options, model, integrator);
  };
  if (!options.integrator) {
    const Integrator remembered = remembered_integrator(model);
    const bool usable = obstacle_with(remembered).empty();
    options.integrator = usable ? remembered : Integrator::euler;
  }
  const std::string obstacle = obstacle_with(*options.integrator);
  require(obstacle.empty(), "{}", obstacle);

  const double remembered = remembered_delay(model, options.dt);
  if (!options.delay) {
    require(remembered <= kLongestDelay,
            "the model's delay is {} steps of this dt, and the most is {}; give the delay",
            remembered, kLongestDelay);
    options.delay = remembered;
  } else if (options.delay->estimated) {
    options.delay->steps = std::min<double>(remembered, kLongestSoughtDelay);
  }
  return options;
}

/// A reading depends on every parameter, through the states before it.
Dynamics dynamics_for(const Options& options, const Model& model) {
  const Dynamics dynamics(model, *options.integrator, options.dt);
  return uses_sensors(options, model) ? dynamics.unpacked() : dynamics;
}

DelayLine delay_line_for(const Delay& delay) {
  return delay.estimated ? DelayLine::between(0, kLongestSoughtDelay, delay.steps)
                         : DelayLine::fixed(delay.steps);
}

/// Under sensors, M is the filter's.
Layering layering_for(const Options& options, const Dynamics& dynamics) {
  if (uses_sensors(options, dynamics.model()) || has_given_information(options)) return {};
  return find_layering(dynamics.model(), dynamics.sparsity(), options.exact_limit);
}

/// Signals, the paper's rules and a user's own policy play what they say.
bool may_escape(const PolicyChoice& choice) {
  const auto* flex = std::get_if<policy::Flex>(&choice);
  return flex != nullptr ? !flex->row && !flex->random_row
                         : std::holds_alternative<policy::Lookahead>(choice);
}

std::unique_ptr<SafetyFilter> make_safety_filter(const Options& options, const Planning& planning) {
  const Model& model = planning.dynamics.model();
  Region region(options.limits, model.states());
  if (region.size() == 0) return nullptr;
  std::vector<int> read = options.measured.empty() ? every_state(model) : options.measured;
  // An angle that wraps would spoil a linear model.
  std::erase_if(read, [&](int k) {
    return k < 0 || k >= model.states() || std::ranges::count(options.angles, k) > 0;
  });
  const int delay =
      options.delay->estimated ? kAllowedDelay : static_cast<int>(options.delay->steps);
  return std::make_unique<SafetyFilter>(planning, std::move(region), read, delay,
                                        options.limits.state_horizon);
}

}  // namespace

GramInverse make_information(const Options& options, const Dynamics& dynamics,
                             const Layering* layering) {
  // Under least squares the regularization also biases the estimate, so it is far smaller.
  const bool estimates = std::holds_alternative<learner::LeastSquares>(options.learner);
  const bool weighs_outputs = std::holds_alternative<learner::GaussNewton>(options.learner) ||
                              (layering != nullptr && !layering->layers.empty());
  return {dynamics.sparsity(),
          dynamics.model().states(),
          dynamics.model().parameter_count(),
          {.regularization = options.regularization,
           .relative_regularization = estimates ? 1e-9 : 1e-3,
           .forgetting = options.forgetting,
           .exact_limit = options.exact_limit,
           .share = !weighs_outputs,
           .layering = layering}};
}

Exploration::Exploration(Model learned, const Options& given)
    : options(resolved(given, learned)),
      has_sensors(uses_sensors(options, learned)),
      integrator_is_named(given.integrator.has_value()),
      began_with_bounds(has_state_bounds(options.limits)),
      model(std::move(learned)),
      generator(options.seed),
      limits(model.inputs(), options.gamma, options.limits),
      law(limits, model.states(), options.angles),
      bounds(model, options.bounds),
      planned(dynamics_for(options, model)),
      delayed(planned.with(delay_line_for(*options.delay))),
      history(limits.rest(), delayed.delay_line()),
      observer(options, delayed, history),
      layering(layering_for(options, planned)),
      information(make_information(options, planned, &layering)),
      survey(layering.layers.empty()
                 ? nullptr
                 : std::make_unique<LayerSurvey>(layering, delayed, information, options)),
      layer_gain(survey ? make_layer_gain(options, *survey, planned, information) : nullptr),
      purpose(layer_gain ? nullptr : make_purpose(options, bounds, planned, information)),
      safety(make_safety_filter(options, {planned, limits, history, law})),
      stops(has_sensors ? options.measured : every_state(model)),
      recent(kRecent, model.states(), delayed.columns()),
      held_before(limits.rest()),
      first_theta(model.parameters()),
      theta_before(model.parameter_count()),
      bounded_theta(first_theta),
      last_nominal(limits.nominal()),
      last_added(limits.rest()),
      sighted(model.states()),
      doubts(Vector::Zero(model.states())),
      point(Matrix::Zero(1, planned.columns())),
      features(model.parameter_count(), planned.feature_width()) {
  if (const auto& robot = state_of(model).robot) {
    holder.emplace(model, options);
    const auto* adam = std::get_if<learner::Adam>(&options.learner);
    const bool learns = adam == nullptr || adam->learning_rate > 0;
    if (learns && !model.timing()) avoid_chatter(*robot, bounded_theta);
  }
  // Inputs that share a norm each take all sizes anyway.
  const bool share_norm = model.inputs() > 1 && std::isfinite(options.gamma);
  if (!has_weights(model) && may_escape(options.policy) && !share_norm)
    shapes.emplace(limits, purpose ? purpose->variances() : model.parameter_count());
  const Parts parts{model,           planned,     history,
                    observer,        information, purpose.get(),
                    limits,          law,         safety ? &safety->region() : nullptr,
                    stops,           generator,   shapes ? &*shapes : nullptr,
                    layer_gain.get()};
  bounds.clamp(bounded_theta);
  try {
    if (bounded_theta != first_theta) model.set_parameters(bounded_theta);
    estimator = has_sensors ? sensor_estimator(*this) : whole_state_estimator(*this);
    policy = estimator->make_policy(parts);
    if (may_escape(options.policy)) escape.emplace(limits);
    const int readings = estimator->sensors().size();
    std::vector<int> wrapping;
    for (int j = 0; j < readings; ++j) {
      if (estimator->sensors().wraps(j)) wrapping.push_back(j);
    }
    progress.emplace(readings, model.inputs(), wrapping);
    stillness.emplace(readings);
    goal = make_goal(*this);
  } catch (...) {
    if (bounded_theta != first_theta) model.set_parameters(first_theta);
    throw;
  }
  first_theta = bounded_theta;
}

void Exploration::share_timing() const {
  state_of(model).timing = {planned.integrator(), delay(), options.dt};
}

}  // namespace flexplore::detail
