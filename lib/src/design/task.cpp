#include "design/task.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "model/roles.hpp"
#include "model/state.hpp"
#include "model/state_space.hpp"
#include "plan/limits/pose_holder.hpp"
#include "robot/robot.hpp"
#include "support/memory.hpp"
#include "support/option_table.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"

namespace flexplore::detail {
namespace {

/// Fewer readings than this cannot be fitted.
constexpr int kFewestPlanned = 10;
/// Scoring a plan takes the cube of this.
constexpr int kMostPlannedParameters = 500;
/// Many weights are off at once, and a network does not show which of them matter.
constexpr double kWeightRoughness = 0.25;

const Model& checked_for_design(const Model& model, const Options& options,
                                const DesignOptions& request) {
  check_options(options);
  require_between("inputs", model.inputs(), 1, 1'000);
  require_between("steps", request.steps, kFewestPlanned, 1e7);
  require_between("roughness", request.roughness, 0, 0.9);
  require_between("effort", request.effort, 0.01, 100);
  require(!options.delay || !options.delay->estimated,
          "a design needs to know the delay; fit {} finds it in a first log",
          option("delay", "auto"));
  require(options.measured.empty() || model.outputs() == 0,
          "the model has a method observe, which says what the sensors read; leave out measured");
  require(model.parameter_count() <= kMostPlannedParameters,
          "the model has {} parameters, and a design takes at most {}", model.parameter_count(),
          kMostPlannedParameters);
  const auto network = StateSpace::of(model);
  require(!network || !network->is_blank(model.parameters()),
          "the built-in network is blank, and a design needs a rough model; fit it to a first log, "
          "and design with the saved file");
  require_memory("the plan", 400.0 * request.steps * (model.states() + model.inputs()));
  return model;
}

/// A robot starts in its file's pose, and gamma counts from the input that holds it there.
Options with_robot_defaults(const Model& model, Options options) {
  const auto& robot = state_of(model).robot;
  if (!robot) return options;
  options = with_ranges(std::move(options), *robot);
  if (options.start.empty()) options.start = robot->start();
  const int m = model.inputs();
  const double side = std::exchange(options.gamma, HUGE_VAL) / std::sqrt(m);
  const Vector held = PoseHolder(model, options).input();
  Limits& limits = options.limits;
  limits.input_min.resize(m, -HUGE_VAL);
  limits.input_max.resize(m, HUGE_VAL);
  for (int j = 0; j < m; ++j) {
    limits.input_min[j] = std::max(limits.input_min[j], held[j] - side);
    limits.input_max[j] = std::min(limits.input_max[j], held[j] + side);
  }
  return options;
}

Integrator design_integrator(const Model& model, const Options& options) {
  return options.integrator.value_or(remembered_integrator(model, Integrator::adaptive));
}

std::vector<int> read_states(const Model& model, const Options& options) {
  if (model.outputs() > 0 || !options.measured.empty()) return options.measured;
  std::vector<int> all(model.states());
  std::iota(all.begin(), all.end(), 0);
  return all;
}

}  // namespace

DesignTask::DesignTask(const Model& rough, const Options& given, const DesignOptions& asked)
    : model(checked_for_design(rough, given, asked)),
      options(with_robot_defaults(model, given)),
      request(asked),
      d(model.states()),
      m(model.inputs()),
      steps(request.steps),
      limits(m, options.gamma, options.limits),
      rate(limit_values("input_rate", options.limits.input_rate, m, HUGE_VAL)),
      start(limit_values("start", options.start, d, 0)),
      low(limit_values("state_min", options.limits.state_min, d, -HUGE_VAL)),
      high(limit_values("state_max", options.limits.state_max, d, HUGE_VAL)),
      delay(options.delay ? options.delay->steps : remembered_delay(model, options.dt)),
      dynamics(model, design_integrator(model, options), options.dt),
      sensors(model, read_states(model, options), options.angles),
      prior(model, {model, options.bounds}, sensors.size(), options.noise),
      disturbance(Vector::Zero(d)),
      calm(limits.rest()) {
  if (state_of(model).robot) limits.rest_at(calm = PoseHolder(model, options).input());
  for (int k = 0; k < d; ++k) {
    require(low[k] < high[k], "state_min[{0}] is {1}, not below state_max[{0}], {2}", k, low[k],
            high[k]);
    require(low[k] <= start[k] && start[k] <= high[k],
            "state {} starts at {}, outside its bounds of {} and {}{}", k, start[k], low[k],
            high[k], options.start.empty() ? "; give the first state with " + option("start") : "");
  }
  require(delay + kFewestPlanned <= steps,
          "steps is {}, and a delay of {:.4g} leaves fewer than {} readings that show the input",
          steps, delay, kFewestPlanned);
  require(limits.amplitude().maxCoeff() > 0, "the input bounds leave no input free to move");
  prior.bounds.clamp(prior.origin);
  for (int i = 0; i < model.parameter_count(); ++i) {
    if (std::ranges::count(prior.held, i) == 0) learned.push_back(i);
  }
  require(!learned.empty(), "the bounds fix every parameter, so there is nothing to learn");
  reach = request.roughness * (is_network(model) ? kWeightRoughness : 1) * prior.origin.cwiseAbs();
  for (const int i : prior.held) reach[i] = 0;
  known.setZero(std::ssize(learned), std::ssize(learned));
}

Vector DesignTask::moved(VectorIn shares) const {
  Vector theta = prior.origin + shares.cwiseProduct(reach);
  prior.bounds.clamp(theta);
  return theta;
}

void DesignTask::obey(int step, VectorIn before, VectorOut u) {
  const double left = (steps - 1 - step) * (1 - 1e-9);
  if (left <= 0) {
    u = limits.rest();
  } else if (limits.has_rate()) {
    u = u.cwiseMax(limits.rest() - left * rate).cwiseMin(limits.rest() + left * rate);
  }
  limits.count_from(before);
  limits.project(u);
}

Schedule DesignTask::obeying(Schedule wanted) {
  obey(0, limits.rest(), wanted.col(0));
  for (int t = 1; t < steps; ++t) obey(t, wanted.col(t - 1), wanted.col(t));
  return wanted;
}

}  // namespace flexplore::detail
