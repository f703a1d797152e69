#include "fit/first_fit.hpp"

#include <algorithm>

#include "fit/refinement.hpp"
#include "model/roles.hpp"
#include "support/option_table.hpp"

namespace flexplore::detail {

bool chooses_integrator(const FitTask& task) {
  return !task.options.integrator && task.options.iterations > 0 && !is_network(task.model) &&
         remembered_integrator(task.model) != Integrator::mujoco;
}

bool estimates_delay(const FitTask& task) {
  return task.options.delay && task.options.delay->estimated && task.model.inputs() > 0;
}

double given_delay(const FitTask& task) {
  const std::optional<Delay>& delay = task.options.delay;
  return delay && !delay->estimated
             ? delay->steps
             : std::min(remembered_delay(task.model, task.period), kLongestDelay);
}

Solution first_fit(const Fitter& fitter) {
  const FitTask& task = fitter.task();
  const Model& model = task.model;
  const FitOptions& options = task.options;
  const double delay = given_delay(task);
  const Fitter rough = fitter.rough();
  const auto solve = [&](Integrator integrator) {
    Solution from = fitter.start(integrator, delay);
    // A controller reads its sensors before it sets the input, and a recorder may do so after.
    if (task.sensors.see_inputs() && options.input_hold == InputHold::zero) {
      const double before = rough.loss(rough.fit(from));
      from.fresh = true;
      from.fresh = rough.loss(rough.fit(from)) <= before;
    }
    if (!estimates_delay(task)) return fitter.fit_with_restarts(from);
    return fitter.fit_with_delay(rough.seek_delay(rough.fit_with_restarts(from)));
  };

  const Integrator wanted = chooses_integrator(task)
                                ? Integrator::adaptive
                                : options.integrator.value_or(remembered_integrator(model));
  // RK4 takes a seventh of the adaptive integrator's time, and is good enough for a start.
  if (wanted == Integrator::adaptive && options.iterations > 0 && can_refine(model) &&
      fitter.is_nearly_exact(fitter.start(Integrator::rk4, delay))) {
    const Solution draft = solve(Integrator::rk4);
    if (fitter.is_nearly_exact(draft)) return draft.under(wanted);
  }
  return solve(wanted);
}

}  // namespace flexplore::detail
