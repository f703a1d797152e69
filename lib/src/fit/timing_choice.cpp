#include "fit/timing_choice.hpp"

#include <fmt/core.h>

#include <cmath>

#include "model/parameter_kinds.hpp"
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
/// A larger model is fitted too slowly to do so again just for a warning.
constexpr int kMostCheckedParameters = 30;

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
  const auto solve = [&](Integrator integrator) {
    Solution from = fitter.start(integrator, delay);
    // A controller reads its sensors before it sets the input, and a recorder may do so after.
    if (task.sensors.see_inputs() && options.input_hold == InputHold::zero) {
      const Solution before = rough.fit(from);
      from.fresh = true;
      from.fresh = !rough.is_clearly_better(before, rough.fit(from), 1, 0);
    }
    return estimated ? fitter.fit_with_delay(rough.seek_delay(rough.fit(from))) : fitter.fit(from);
  };

  const bool scoring = options.iterations == 0;
  const bool chooses = !options.integrator && !scoring && !is_plain_network(model);
  Solution best = solve(chooses ? Integrator::adaptive
                                : options.integrator.value_or(remembered_integrator(model)));
  if (chooses) {
    const Solution euler = solve(Integrator::euler);
    if (fitter.is_clearly_better(euler, best, 1, kErrorsForEuler)) best = euler;
  }

  if (estimated || scoring || model.inputs() == 0 ||
      model.parameter_count() > kMostCheckedParameters)
    return best;
  const Solution late = rough.seek_delay(best);
  if (std::abs(late.delay - best.delay) >= kLeastDelayDifference &&
      rough.is_clearly_better(late, best, kRatioForDelay, kErrorsForDelay)) {
    warnings.push_back(fmt::format(
        "the log is explained much better if the input acts {:.3g} rows late, not {:.3g}, so the "
        "parameters may be far off; give --delay auto, or that number",
        late.delay, best.delay));
    best.rival = late.theta;
  }
  return best;
}

}  // namespace flexplore::detail
