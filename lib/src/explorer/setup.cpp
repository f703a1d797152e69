// Checks the options and builds the explorer's parts.

#include <algorithm>

#include "explorer/exploration.hpp"
#include "model/state.hpp"
#include "policies/policies.hpp"
#include "support/option_table.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

constexpr int kRecent = 256;

Options settled(Options options, const Model& model) {
  check_options(options);
  if (!options.integrator) {
    const Integrator remembered = remembered_integrator(model);
    const bool usable = obstacle_to(options, model, remembered).empty();
    options.integrator = usable ? remembered : Integrator::euler;
  }
  const std::string obstacle = obstacle_to(options, model, *options.integrator);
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

Pairing pairing_for(const Delay& delay) {
  return delay.estimated ? Pairing::between(0, kLongestSoughtDelay, delay.steps)
                         : Pairing::fixed(delay.steps);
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

}  // namespace

Exploration::Exploration(Model learned, const Options& given)
    : options(settled(given, learned)),
      model(std::move(learned)),
      generator(options.seed),
      limits(model.inputs(), options.gamma, options.limits),
      planned(model, *options.integrator, options.dt),
      paired(planned.with(pairing_for(*options.delay))),
      history(limits.rest(), paired.pairing()),
      observer(options, paired, history),
      information(planned.sparsity(), model.states(), model.parameter_count(),
                  information_settings(options)),
      guard(StateGuard::make({planned, limits, history}, options.limits)),
      recent(kRecent, model.states(), paired.columns()),
      witnesses(model.states(), paired.columns()),
      first_theta(model.parameters()),
      theta_before(model.parameter_count()),
      point(Matrix::Zero(1, planned.columns())),
      features(model.parameter_count(), planned.feature_width()) {
  const Learning learning{options, paired, information};
  training = std::visit([&](const auto& choice) { return make_training(choice, learning); },
                        options.learner);
  const Parts parts{model, planned, history, observer, information, limits, guard.get(), generator};
  policy =
      std::visit([&](const auto& choice) { return make_policy(choice, parts); }, options.policy);
  if (paired.pairing().open) delay_search.emplace(paired, kRecent);
}

void Exploration::share_timing() const {
  state_of(model).timing = {planned.integrator(), delay(), options.dt};
}

}  // namespace flexplore::detail
