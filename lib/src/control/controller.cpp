#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "control/ilqr.hpp"
#include "flexplore/control.hpp"
#include "flexplore/generator.hpp"
#include "plant/input_history.hpp"
#include "support/option_table.hpp"
#include "support/require.hpp"

namespace flexplore {
namespace {

using detail::require;

constexpr double kInfinity = std::numeric_limits<double>::infinity();

/// Checks the options, resolves the timing, and gives both bounds one value for each input.
ControlOptions completed(ControlOptions options, const Model& model, const Cost& cost) {
  require(static_cast<bool>(cost.residuals), "the cost has no function for its residuals");
  detail::require_between("the cost's number of terms", cost.terms, 1, 1e5);
  detail::require_between("inputs", model.inputs(), 1, 1'000);
  detail::require_positive("dt", options.dt);
  // The workspace holds about two square matrices for each step. Keep it within a few gigabytes.
  const double size = model.states() + model.inputs();
  detail::require_between("horizon", options.horizon, 1, std::floor(1e8 / (size * size + 16)));
  detail::require_between("reserve", options.reserve, 0, 1);
  detail::require_between("final_weight", options.final_weight, 0, 1e100);
  detail::require_between("iterations", options.iterations, 1, 1e9);
  detail::require_between("step_iterations", options.step_iterations, 1, 1e9);
  detail::require_positive("tolerance", options.tolerance);
  detail::require_between("restarts", options.restarts, 0, 1e6);
  options.integrator = options.integrator.value_or(detail::remembered_integrator(model));
  options.delay = options.delay.value_or(detail::remembered_delay(model, options.dt));
  detail::check_timing(options.integrator, *options.delay);

  const int inputs = model.inputs();
  if (options.input_min.empty()) options.input_min.assign(inputs, -kInfinity);
  if (options.input_max.empty()) options.input_max.assign(inputs, kInfinity);
  detail::require_size("input_min", std::ssize(options.input_min), inputs);
  detail::require_size("input_max", std::ssize(options.input_max), inputs);
  for (int i = 0; i < inputs; ++i) {
    const double low = options.input_min[i];
    const double high = options.input_max[i];
    require(low <= high && low < kInfinity && high > -kInfinity,
            "input_min[{0}] is {1} and input_max[{0}] is {2}; no input lies between them", i, low,
            high);
  }
  return options;
}

/// Drops the first `width` columns, and repeats the last ones.
void shift_left(Matrix& values, Eigen::Index width) {
  std::shift_left(values.data(), values.data() + values.size(), width * values.rows());
}

}  // namespace

struct Controller::State {
  State(Model model, Cost cost, ControlOptions valid)
      : options(std::move(valid)),
        dynamics(std::move(model), *options.integrator, options.dt),
        solver(dynamics, std::move(cost), options),
        plan(solver.idle_plan()),
        history(plan.inputs.col(0), detail::DelayLine::fixed(*options.delay)),
        point(1, dynamics.columns()) {}

  /// Inputs drawn within the bounds, or within 1 of the idle input where there is no bound, and
  /// held for a random part of the horizon.
  void randomize(Matrix& inputs, Generator& generator) const {
    const int hold = 1 + generator.below(std::max(1, options.horizon / 3));
    for (Eigen::Index i = 0; i < inputs.rows(); ++i) {
      const auto reach = [idle = inputs(i, 0)](double bound, double otherwise) {
        return std::abs(bound) < 1e100 ? bound : idle + otherwise;
      };
      const double low = reach(options.input_min[i], -1);
      const double high = reach(options.input_max[i], 1);
      for (int t = 0; t < options.horizon; ++t) {
        inputs(i, t) = t % hold == 0 ? generator.uniform(low, high) : inputs(i, t - 1);
      }
    }
  }

  ControlOptions options;
  detail::Dynamics dynamics;
  detail::Ilqr solver;
  Plan plan;
  detail::InputHistory history;
  Matrix point;
  Vector start;
  bool stepping = false;  ///< the plan is the previous step's
};

Controller::Controller(Model model, Cost cost, const ControlOptions& options) {
  ControlOptions valid = completed(options, model, cost);
  state_ = std::make_unique<State>(std::move(model), std::move(cost), std::move(valid));
}

Controller::Controller(Controller&& other) noexcept = default;
Controller& Controller::operator=(Controller&& other) noexcept = default;
Controller::~Controller() = default;

const Plan& Controller::plan(VectorIn x) {
  State& s = *state_;
  detail::require_finite("x", x, s.plan.states.rows());
  Generator generator(s.options.seed);
  Plan best;
  for (int start = 0; start <= s.options.restarts; ++start) {
    Plan candidate = s.solver.idle_plan();
    if (start > 0) s.randomize(candidate.inputs, generator);
    s.solver.follow(x, candidate);
    s.solver.improve(candidate, s.options.iterations);
    if (start == 0 || candidate.cost < best.cost * (1 - s.options.tolerance)) {
      best = std::move(candidate);
    }
  }
  s.plan = std::move(best);
  s.stepping = false;
  return s.plan;
}

const Vector& Controller::step(VectorIn x) {
  State& s = *state_;
  detail::require_finite("x", x, s.plan.states.rows());
  s.start = x;  // x may be a column of the plan
  s.point.leftCols(x.size()) = x.transpose();
  s.history.play_out(s.dynamics, *s.options.delay, s.point);
  if (const auto arrival = s.point.leftCols(x.size()); arrival.allFinite()) {
    s.start = arrival.transpose();
  }
  if (s.stepping && std::isfinite(s.plan.cost)) {
    shift_left(s.plan.states, 1);
    shift_left(s.plan.inputs, 1);
    shift_left(s.plan.gains, x.size());
    s.solver.follow(s.start, s.plan);
    s.solver.improve(s.plan, s.options.step_iterations);
  } else {
    plan(s.start);
  }
  s.stepping = true;
  s.history.send(s.plan.inputs.col(0));
  return s.history.asked();
}

void Controller::reset() { state_->stepping = false; }

const Plan& Controller::last_plan() const { return state_->plan; }

}  // namespace flexplore
