#include "flexplore/design.hpp"

#include <fmt/format.h>

#include <cmath>

#include "design/earlier_logs.hpp"
#include "design/planner.hpp"
#include "design/playback.hpp"
#include "design/rehearsal.hpp"
#include "model/state.hpp"
#include "support/subnormals.hpp"

namespace flexplore {
namespace {

using detail::DesignTask;

/// A state that goes this many times as far in the whole plan as in its first half grows faster
/// than any low power of the time.
constexpr double kUnstableGrowth = 20;

/// Puts a model back as it was, at the end of the scope.
class BorrowedModel {
 public:
  explicit BorrowedModel(const Model& model)
      : model_(model), theta_(model.parameters()), timing_(model.timing()) {
    detail::state_of(model_).source->failure.clear();
  }
  BorrowedModel(const BorrowedModel&) = delete;
  BorrowedModel& operator=(const BorrowedModel&) = delete;
  ~BorrowedModel() {
    model_.set_parameters(theta_);
    detail::state_of(model_).timing = timing_;
  }

 private:
  Model model_;
  Vector theta_;
  std::optional<Timing> timing_;
};

Log plan_as_log(DesignTask& task, const detail::Schedule& inputs) {
  const Matrix path = play(task, task.prior.origin, {inputs})[0];
  Log log{{"time", {}, {}}};
  for (int k = 0; k < task.d; ++k) log.columns.states.push_back(fmt::format("x{}", k));
  for (int j = 0; j < task.m; ++j) log.columns.inputs.push_back(fmt::format("u{}", j));
  for (int t = 0; t < task.steps; ++t) {
    log.times.push_back(t * task.options.dt);
    for (int k = 0; k < task.d; ++k) log.values.push_back(path(t, k));
    for (const double value : inputs.col(t)) log.values.push_back(value);
  }
  return log;
}

void warn_of_growth(const DesignTask& task, Design& result) {
  const auto half = static_cast<int>((task.steps + task.delay) / 2);
  for (int k = 0; k < task.d; ++k) {
    const Vector away = (result.plan.points().col(k).array() - task.start[k]).abs();
    const double early = away.head(half).maxCoeff();
    if (early == 0 || away.maxCoeff() <= kUnstableGrowth * early) continue;
    if (std::isfinite(task.high[k] - task.low[k])) continue;
    result.warnings.push_back(fmt::format(
        "state {} moves by {:.3g}, and ever faster, so the plant looks unstable; give state "
        "bounds, or explore under feedback with serve",
        k, away.maxCoeff()));
    return;
  }
}

}  // namespace

Design design(Model model, const Options& options, const DesignOptions& request) {
  const BorrowedModel borrowed(model);
  const detail::NoSubnormals fast;
  DesignTask task(model, options, request);
  Design result;
  survey_plant(task);
  if (request.warm_start != nullptr) study_logs(task, *request.warm_start, result.warnings);
  const detail::ChosenPlan chosen = choose_plan(task, result.warnings);
  result.plan = plan_as_log(task, chosen.inputs);
  warn_of_growth(task, result);
  result.estimates = rehearse_fit(task, result.plan, result.warnings);
  detail::check_engine_at(model, result.plan.points(), result.warnings);
  result.error_growth = chosen.error_growth;
  result.noise = options.noise;
  if (result.noise.empty()) {
    for (const double variance : task.noise) result.noise.push_back(std::sqrt(variance));
  }
  result.noise_is_assumed = options.noise.empty() && request.warm_start == nullptr;
  result.timing = {task.dynamics.integrator(), task.delay, options.dt};
  return result;
}

}  // namespace flexplore
