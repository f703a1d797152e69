#include "fit/timing_choice.hpp"

#include <fmt/format.h>

#include <cmath>

#include "model/roles.hpp"
#include "model/state_space.hpp"
#include "support/option_table.hpp"

namespace flexplore::detail {
namespace {

// Machines move in continuous time, so Euler must win by this many standard errors.
constexpr double kErrorsForEuler = 2;
// A delay that nobody asked for must cut the loss to this share, by this many standard errors, and
// differ by this many rows.
constexpr double kRatioForDelay = 0.8;
constexpr double kErrorsForDelay = 3;
constexpr double kLeastDelayDifference = 0.2;
/// A delay nearby is only fitted if it promises, to first order, to cut the loss by this share.
constexpr double kLeastDelayPromise = 0.05;
/// A larger model is fitted too slowly to do so again just for a warning.
constexpr int kMostCheckedParameters = 30;

void warn_of_delay(const Solution& late, Solution& best, std::vector<std::string>& warnings) {
  warnings.push_back(fmt::format(
      "the log is explained much better if the input acts {:.3g} rows late, not {:.3g}, so the "
      "parameters may be far off; give --delay auto, or that number",
      late.delay, best.delay));
  best.rival = late.theta;
}

/// Euler has beaten the accurate solution. But its error resembles half a row of delay, so it must
/// also beat `late`, the accurate one with its best delay. In a near tie, the errors cover both.
Solution weigh_euler(const Fitter& fitter, Solution euler, Solution accurate, const Solution& late,
                     std::vector<std::string>& warnings) {
  if (fitter.is_clearly_better(euler, late, 1, 0)) {
    warnings.emplace_back(
        "Euler steps explain the log better than a plant in continuous time, so the parameters are "
        "those of such steps. That is right for a simulation that steps so, and --integrator euler "
        "then says it; for a real machine, give --integrator adaptive");
    if (fitter.is_clearly_better(euler, late, 1, kErrorsForEuler)) return euler;
    warnings.back() += fmt::format(
        " and --delay auto. An input that acts {:.3g} rows late fits nearly as well, and the "
        "errors "
        "are widened to cover that",
        late.delay);
    euler.rival = late.theta;
    return euler;
  }
  warn_of_delay(late, accurate, warnings);
  if (fitter.is_clearly_better(late, euler, 1, kErrorsForEuler)) return accurate;
  warnings.back() +=
      ". If the log is from a simulation with Euler steps, which fit nearly as well, give "
      "--integrator euler";
  const auto moves = [&](const Solution& to) { return (to.theta - accurate.theta).array().abs(); };
  accurate.rival = (moves(euler) > moves(late)).select(euler.theta, late.theta);
  return accurate;
}

}  // namespace

Solution fit_with_timing(const Fitter& fitter, std::vector<std::string>& warnings) {
  const FitTask& task = fitter.task();
  const Model& model = task.model;
  const FitOptions& options = task.options;
  const double remembered = std::min(remembered_delay(model, task.period), kLongestDelay);
  const bool estimated = options.delay && options.delay->estimated && model.inputs() > 0;
  const double delay =
      options.delay && !options.delay->estimated ? options.delay->steps : remembered;
  const Fitter rough = fitter.rough();
  const auto solve = [&](const Fitter& by, Integrator integrator) {
    Solution from = fitter.start(integrator, delay);
    // A controller reads its sensors before it sets the input, and a recorder may do so after.
    if (task.sensors.see_inputs() && options.input_hold == InputHold::zero) {
      const Solution before = rough.fit(from);
      from.fresh = true;
      from.fresh = !rough.is_clearly_better(before, rough.fit(from), 1, 0);
    }
    if (!estimated) return by.fit(from);
    const Solution found = rough.seek_delay(rough.fit(from));
    if (!StateSpace::of(model)) return by.fit_with_delay(found);
    // The built-in network needs all rows, and its prior, to choose its form.
    from.delay = found.delay;
    return by.fit(from);
  };

  const bool scoring = options.iterations == 0;
  const bool chooses = !options.integrator && !scoring && !is_network(model);
  const Integrator wanted =
      chooses ? Integrator::adaptive : options.integrator.value_or(remembered_integrator(model));
  // RK4 takes a seventh of the adaptive integrator's time, so it does all that it can of its work.
  std::optional<Solution> draft;
  if (wanted == Integrator::adaptive && !scoring && !is_network(model) &&
      fitter.is_nearly_exact(fitter.start(Integrator::rk4, delay))) {
    draft = solve(fitter, Integrator::rk4);
    if (!fitter.is_nearly_exact(*draft)) draft.reset();
  }
  Solution best = draft ? fitter.make_exact(*draft) : solve(fitter, wanted);
  if (draft && estimated) best = fitter.fit_with_delay(best);

  const Solution& present = draft ? *draft : best;
  const bool may_be_late = !estimated && !scoring && model.inputs() > 0;
  // Euler is not fitted to a long log if it loses even on the part that it alone has been given.
  const bool is_long = count_steps(fitter.blocks()) > 2 * count_steps(rough.blocks());
  if (chooses && !(is_long && rough.is_clearly_better(best, solve(rough, Integrator::euler), 1,
                                                      kErrorsForEuler))) {
    const Solution euler = solve(fitter, Integrator::euler);
    if (fitter.is_clearly_better(euler, best, 1, kErrorsForEuler)) {
      const Solution late = may_be_late ? rough.seek_delay(present) : best;
      best = weigh_euler(may_be_late ? rough : fitter, euler, best, late, warnings);
      if (best.integrator != Integrator::euler || best.rival.size() > 0) return best;
      draft.reset();
    }
  }

  if (!may_be_late || model.parameter_count() > kMostCheckedParameters) return best;
  const Solution& chosen = draft ? *draft : best;
  const Solution late = rough.seek_delay(chosen, kLeastDelayPromise);
  if (std::abs(late.delay - best.delay) >= kLeastDelayDifference &&
      rough.is_clearly_better(late, chosen, kRatioForDelay, kErrorsForDelay)) {
    warn_of_delay(late, best, warnings);
  }
  return best;
}

}  // namespace flexplore::detail
