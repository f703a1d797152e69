// Checks the options and builds the explorer's parts.

#include <algorithm>
#include <numeric>

#include "explorer/exploration.hpp"
#include "explorer/purposes.hpp"
#include "model/state.hpp"
#include "model/state_space.hpp"
#include "plan/policies/policies.hpp"
#include "support/names.hpp"
#include "support/option_table.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

constexpr int kRecent = 256;

bool has_sensors(const Options& options, const Model& model) {
  return !options.measured.empty() || model.outputs() > 0;
}

/// With sensors, the default learner gives way, and the built-in network measures every state.
void settle_sensors(Options& options, const Model& model) {
  if (options.measured.empty() && model.outputs() == 0 && StateSpace::of(model)) {
    for (int k = 0; k < model.states(); ++k) options.measured.push_back(k);
  }
  if (!has_sensors(options, model)) {
    require(options.noise.empty() && options.start.empty(),
            "{} needs sensors: give measured, or a model with the method observe",
            options.noise.empty() ? "start" : "noise");
    return;
  }
  require(options.measured.empty() || model.outputs() == 0,
          "the model's method observe says what the sensors read, so do not give measured");
  require(options.smoothing == 1, "smoothing is of no use with sensors, whose noise is filtered");
  const auto* adam = std::get_if<learner::Adam>(&options.learner);
  if (adam != nullptr && adam->learning_rate == 0) return;
  const learner::Adam usual;
  if (adam != nullptr && adam->learning_rate == usual.learning_rate && adam->batch == usual.batch) {
    options.learner = learner::GaussNewton{};
  }
  require(std::holds_alternative<learner::GaussNewton>(options.learner),
          "the learner {} needs the whole state; with sensors, use gauss-newton",
          name_of(options.learner));
}

Options settled(Options options, const Model& model) {
  check_options(options);
  require_between("inputs", model.inputs(), 1, 1'000);
  settle_sensors(options, model);
  const auto obstacle_with = [&](Integrator integrator) {
    return has_sensors(options, model) ? "" : obstacle_to(options, model, integrator);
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
  return has_sensors(options, model) ? dynamics.unpacked() : dynamics;
}

DelayLine delay_line_for(const Delay& delay) {
  return delay.estimated ? DelayLine::between(0, kLongestSoughtDelay, delay.steps)
                         : DelayLine::fixed(delay.steps);
}

GramInverse::Settings information_settings(const Options& options) {
  // Under least squares the regularization also biases the estimate, so it is far smaller.
  const bool estimates = std::holds_alternative<learner::LeastSquares>(options.learner);
  return {.regularization = options.regularization,
          .relative_regularization = estimates ? 1e-9 : 1e-3,
          .forgetting = options.forgetting,
          .exact_limit = options.exact_limit,
          .share = !std::holds_alternative<learner::GaussNewton>(options.learner)};
}

/// The state that each reading is.
std::vector<int> states_read(const Options& options, const Model& model) {
  if (has_sensors(options, model)) return options.measured;
  std::vector<int> all(model.states());
  std::iota(all.begin(), all.end(), 0);
  return all;
}

/// Signals, the paper's rules and a user's own policy play what they say.
bool may_escape(const PolicyChoice& choice) {
  const auto* flex = std::get_if<policy::Flex>(&choice);
  return flex != nullptr ? !flex->row && !flex->random_row
                         : std::holds_alternative<policy::Lookahead>(choice);
}

}  // namespace

Exploration::Exploration(Model learned, const Options& given)
    : options(settled(given, learned)),
      model(std::move(learned)),
      generator(options.seed),
      limits(model.inputs(), options.gamma, options.limits),
      law(limits, model.states(), options.angles),
      bounds(model, options.bounds),
      planned(dynamics_for(options, model)),
      delayed(planned.with(delay_line_for(*options.delay))),
      history(limits.rest(), delayed.delay_line()),
      observer(options, delayed, history),
      information(planned.sparsity(), model.states(), model.parameter_count(),
                  information_settings(options)),
      purpose(make_purpose(options, bounds, planned, information)),
      guard(StateGuard::make({planned, limits, history, law}, options.limits)),
      stops(states_read(options, model)),
      recent(kRecent, model.states(), delayed.columns()),
      witnesses(model.states(), delayed.columns()),
      held_before(limits.rest()),
      first_theta(model.parameters()),
      theta_before(model.parameter_count()),
      bounded_theta(first_theta),
      last_nominal(limits.nominal()),
      last_added(limits.rest()),
      point(Matrix::Zero(1, planned.columns())),
      features(model.parameter_count(), planned.feature_width()) {
  const Parts parts{model,  planned, history,     observer, information, purpose.get(),
                    limits, law,     guard.get(), stops,    generator};
  bounds.clamp(bounded_theta);
  try {
    if (bounds.any()) model.set_parameters(bounded_theta);
    if (has_sensors(options, model)) {
      estimator = make_estimator(*this);
      policy = estimator->make_policy(parts);
    } else {
      const Learning learning{options, delayed, information, bounds};
      training = std::visit([&](const auto& choice) { return make_training(choice, learning); },
                            options.learner);
      policy = std::visit([&](const auto& choice) { return make_policy(choice, parts); },
                          options.policy);
      if (delayed.delay_line().open) delay_search.emplace(delayed, kRecent);
    }
    if (may_escape(options.policy)) escape.emplace(limits);
    const int readings = estimator ? estimator->sensors() : model.states();
    std::vector<int> wrapping = estimator ? std::vector<int>() : options.angles;
    for (int j = 0; estimator && j < readings; ++j) {
      if (estimator->wraps(j)) wrapping.push_back(j);
    }
    progress.emplace(readings, model.inputs(), wrapping);
  } catch (...) {
    if (bounds.any()) model.set_parameters(first_theta);
    throw;
  }
  first_theta = bounded_theta;
}

void Exploration::share_timing() const {
  state_of(model).timing = {planned.integrator(), delay(), options.dt};
}

}  // namespace flexplore::detail
