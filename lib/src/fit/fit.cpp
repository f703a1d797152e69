#include "flexplore/fit.hpp"

#include <algorithm>
#include <numbers>
#include <utility>

#include "data/symptoms/symptoms.hpp"
#include "estimate/linear_start.hpp"
#include "estimate/prior.hpp"
#include "estimate/uncertainty.hpp"
#include "fit/black_box/learner.hpp"
#include "fit/first_fit.hpp"
#include "fit/refinement.hpp"
#include "fit/scoring.hpp"
#include "model/state.hpp"
#include "model/state_space.hpp"
#include "support/option_table.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"

namespace flexplore {
namespace {

using detail::count_rows;
using detail::count_steps;
using detail::cut;
using detail::FitTask;
using detail::require;
using detail::Sensors;
using detail::thin;
using detail::Window;
using detail::Windows;

constexpr int kUsualHorizon = 50;
constexpr std::size_t kHoldOutEvery = 5;
/// With sensors, a log that is too long is cut into about this many blocks.
constexpr int kLongBlocks = 10;
/// The rows of a free run, for the compiled engine and for autograd.
constexpr std::int64_t kMostFreeRows = 2'000'000, kMostSlowFreeRows = 5000;

bool has_sensors(const Model& model, const FitOptions& options) {
  return model.outputs() > 0 || !options.measured.empty();
}

Sensors sensors_of(const Model& model, const FitOptions& options) {
  std::vector<int> measured = options.measured;
  if (!has_sensors(model, options)) {
    for (int k = 0; k < model.states(); ++k) measured.push_back(k);
  }
  if (model.outputs() > 0) measured.clear();
  if (detail::StateSpace::of(model)) detail::require_distinct(measured);
  return {model, measured, options.angles};
}

void check(const Model& model, const Sensors& sensors, const FitOptions& options, const Log& log) {
  const LogColumns& columns = log.columns;
  require(
      std::ssize(columns.states) == sensors.size() && std::ssize(columns.inputs) == model.inputs(),
      "the log has {} {} and {} inputs, and the model has {} and {}", columns.states.size(),
      has_sensors(model, options) ? "outputs" : "states", columns.inputs.size(), sensors.size(),
      model.inputs());
}

/// Refuses a column without a reading, and says whether any reading is missing.
bool lacks_readings(const Log& log) {
  bool any = false;
  for (Eigen::Index j = 0; j < std::ssize(log.columns.states); ++j) {
    const Eigen::Index missing = log.points().col(j).array().isNaN().count();
    require(missing < log.points().rows(), "the column {} has no reading", log.columns.states[j]);
    any = any || missing > 0;
  }
  return any;
}

/// The log's stretches, broken where it jumps. Adds what else it shows to the warnings.
Windows examine(const Log& log, const FitTask& task, std::vector<std::string>& warnings) {
  const detail::Symptoms symptoms =
      detail::find_symptoms(task.model, log, task.sensors.measured(), task.angles);
  for (const std::string& warning : symptoms.warnings) {
    warnings.push_back(&log == &task.log ? warning : "in the test log, " + warning);
  }
  return detail::stretches(log, symptoms.jumps);
}

/// Moves the last fifth of the rows to the result, unless that is too little to simulate.
Windows hold_out_end(Windows& blocks, int states) {
  std::int64_t wanted = count_steps(blocks) / kHoldOutEvery;
  Windows held;
  if (wanted < 4 * states) return held;
  while (wanted >= 4 * states || held.empty()) {
    Window& last = blocks.back();
    const auto steps = static_cast<int>(
        last.steps - wanted < 4 * states && blocks.size() > 1 ? last.steps : wanted);
    held.insert(held.begin(), {last.first + last.steps - steps, steps, last.since});
    wanted -= steps;
    if ((last.steps -= steps) == 0) blocks.pop_back();
  }
  return held;
}

/// Moves every fifth block, or the last of a few, to the result.
Windows hold_out(Windows& blocks) {
  Windows fitted, held;
  const std::size_t every = std::clamp<std::size_t>(blocks.size(), 2, kHoldOutEvery);
  for (std::size_t i = 0; i < blocks.size(); ++i) {
    ((i + 1) % every == 0 ? held : fitted).push_back(blocks[i]);
  }
  blocks = fitted;
  return held;
}

void warn_of_wrapping(const FitTask& task, const Windows& stretches, FitResult& result) {
  const Log& log = task.log;
  const std::vector<int>& measured = task.sensors.measured();
  constexpr double kTurn = 2 * std::numbers::pi;
  const auto points = log.points();
  for (int i = 0; i < std::ssize(measured); ++i) {
    const double range = points.col(i).maxCoeff<Eigen::PropagateNumbers>() -
                         points.col(i).minCoeff<Eigen::PropagateNumbers>();
    if (task.sensors.wraps(i) || range > 1.01 * kTurn) continue;
    const auto jumps = [&](const detail::Window& stretch) {
      const auto values = points.col(i).segment(stretch.first, stretch.steps + 1);
      return ((values.tail(stretch.steps) - values.head(stretch.steps)).array().abs() >
              0.85 * kTurn)
          .any();
    };
    if (std::ranges::any_of(stretches, jumps)) {
      result.warnings.push_back(
          fmt::format("{} jumps by about 2 pi; if it is an angle that wraps, add {} to the angles",
                      log.columns.states[i], measured[i]));
    }
  }
}

FitTask task_for(const Model& model, const Log& log, const FitOptions& options) {
  detail::check_options(options);
  const Sensors sensors = sensors_of(model, options);
  if (!options.noise.empty())
    detail::require_size("noise", std::ssize(options.noise), sensors.size());
  if (!options.start.empty())
    detail::require_size("start", std::ssize(options.start), model.states());
  detail::FirstState::from(options.start, options.start_error, model.states());
  require(options.start_error.empty() || detail::can_refine(model),
          "{} needs a model with physical parameters, and not too many",
          detail::option("start_error"));
  bool gaps = false;
  for (const Log* each : {options.test, &log}) {
    if (each == nullptr) continue;
    check(model, sensors, options, *each);
    detail::stretches(*each);
    gaps = lacks_readings(*each) || gaps;
  }
  std::vector<int> angles;
  for (int j = 0; j < sensors.size(); ++j) {
    if (sensors.wraps(j)) angles.push_back(j);
  }
  return {.model = model,
          .log = log,
          .options = options,
          .sensors = sensors,
          .bounds = {model, options.bounds},
          .angles = angles,
          .has_whole_states = !gaps && !has_sensors(model, options),
          .estimates_starts = gaps || has_sensors(model, options) || detail::StateSpace::of(model),
          .period = 0,
          .horizon = options.horizon};
}

std::int64_t rows_left_out(const Log& log, const Windows& rising) {
  return std::ranges::count_if(log.left_out, [&](std::size_t row) {
    const auto index = static_cast<std::int64_t>(row);
    const auto later = std::ranges::upper_bound(rising, index, {}, &Window::first);
    return later != rising.begin() && index <= (later - 1)->first + (later - 1)->steps;
  });
}

/// The rows to fit first, and those to hold out. `used` has all of the log's own.
struct Division {
  Windows fitted, used;
  detail::HeldOut held;
};

/// A log of whole states is judged on short windows all along it, and any other on its end.
Division divide(FitTask& task, const Windows& whole, const Log* test,
                std::vector<std::string>& warnings) {
  const FitOptions& options = task.options;
  const auto usual =
      static_cast<int>(std::clamp<std::int64_t>(count_steps(whole) / 10, 1, kUsualHorizon));
  int block = std::max(task.horizon.value_or(1), options.max_rows / kLongBlocks);
  if (task.has_whole_states) {
    const int horizon = *(task.horizon = options.horizon.value_or(usual));
    block = horizon * ((usual + horizon - 1) / horizon);
  }
  const auto blocks_of = [&](const Windows& windows) {
    return !task.has_whole_states && count_steps(windows) <= options.max_rows ? windows
                                                                              : cut(windows, block);
  };

  Division division{task.has_whole_states ? cut(whole, block) : whole,
                    {},
                    {test != nullptr ? *test : task.log, {}, {}}};
  auto& [fitted, used, held] = division;
  if (test != nullptr) {
    held.stretches = examine(*test, task, warnings);
  } else {
    held.stretches =
        task.has_whole_states ? hold_out(fitted) : hold_out_end(fitted, task.model.states());
  }
  fitted = thin(blocks_of(fitted), options.max_rows);
  held.blocks = thin(blocks_of(held.stretches), options.max_rows);
  used = fitted;
  if (test == nullptr) used.insert(used.end(), held.blocks.begin(), held.blocks.end());
  std::ranges::sort(used, {}, &Window::first);
  if (!task.has_whole_states && count_steps(used) <= options.max_rows) used = detail::joined(used);
  return division;
}

/// Counts the rows, and settles on which of them the errors are measured.
void plan_scores(const FitTask& task, Division& division, FitResult& result) {
  const FitOptions& options = task.options;
  auto& [fitted, used, held] = division;
  result.rows_used = count_rows(used) - rows_left_out(task.log, used);
  result.rows_held_out = count_rows(held.blocks);
  if (held.blocks.empty()) {
    held.stretches = held.blocks = fitted;
    result.warnings.emplace_back("the log is one window, so the errors are those of fitted rows");
  }

  const int longest = std::ranges::max(held.stretches, {}, &Window::steps).steps;
  require(
      options.settle.value_or(0) <= longest,
      "settle is {}, and the longest held-out run has only {} rows; lower it, or give a test log",
      options.settle.value_or(0), longest + 1);
  const std::int64_t most =
      task.model.engine() == Engine::compiled ? kMostFreeRows : kMostSlowFreeRows;
  if (longest > most) {
    result.warnings.push_back(
        fmt::format("the free run is cut into parts of {} rows, to save time", most));
  }
  held.stretches = thin(cut(held.stretches, static_cast<int>(most)),
                        std::max<std::int64_t>(most, options.max_rows));
}

/// The built-in model makes its choices on rows of its own log, also where there is a test log.
detail::Solution learn_built_in(FitTask& task, const Windows& whole, const detail::HeldOut& scored,
                                FitResult& result) {
  auto [fitted, used, held] = divide(task, whole, nullptr, result.warnings);
  if (held.blocks.empty()) held.stretches = held.blocks = fitted;
  const detail::Fitter fitter(task, fitted);
  const detail::black_box::Learned learned = detail::black_box::learn(fitter, held, used);
  score_fit(fitter, task.options.test != nullptr ? learned.all : learned.fitted, scored, result);
  result.notes = learned.notes;
  result.uncertainty.covariance = {learned.covariance.data(),
                                   learned.covariance.data() + learned.covariance.size()};
  return learned.all;
}

/// Why the solution is of no use, or nothing.
std::string failure_of(const detail::Fitter& fitter, const detail::Solution& solution,
                       const FitResult& result) {
  if (std::ranges::none_of(result.rmse, [](double error) { return std::isinf(error); })) return {};
  const detail::Shooting::Setup setup = fitter.setup(solution);
  detail::Shooting simulation(setup, fitter.task().log,
                              fitter.windows(solution.horizon, solution.delay));
  simulation.fit_starts(solution.theta.head(setup.learned.value_or(0)));
  if (simulation.runaways() == 0) return {};
  return fmt::format(
      "the simulation runs away in {0:.0f}% of the fitted windows, even with the best parameters "
      "that were "
      "found. Check the unit of time ({1}), the model's starting values, and the integrator ({2})",
      std::ceil(100 * simulation.runaways()), detail::option("time_unit"),
      detail::option("integrator", "adaptive"));
}

/// The log's rows as points z.
Matrix visited_points(const FitTask& task, double hidden) {
  const auto rows = task.log.points();
  const std::vector<int>& measured = task.sensors.measured();
  const int m = task.model.inputs();
  Matrix points = Matrix::Constant(rows.rows(), task.model.states() + m, hidden);
  for (int i = 0; i < std::ssize(measured); ++i) points.col(measured[i]) = rows.col(i);
  points.rightCols(m) = rows.rightCols(m);
  return points;
}

FitResult fit_and_score(Model& model, const Log& log, const FitOptions& options) {
  const Vector start = model.parameters();
  FitTask task = task_for(model, log, options);
  FitResult result;
  if (model.outputs() > 0 && !options.measured.empty()) {
    result.warnings.emplace_back(
        "the columns are the outputs of the model's observe, so measured is not used");
  }
  const Windows whole = examine(log, task, result.warnings);
  warn_of_wrapping(task, whole, result);
  Division division = divide(task, whole, options.test, result.warnings);
  plan_scores(task, division, result);
  auto& [fitted, used, held] = division;
  task.period = detail::usual_period(log, fitted);

  std::string& failure = detail::state_of(model).source->failure;
  failure.clear();
  const detail::Fitter fitter(task, std::move(fitted));
  detail::Solution solution{};
  if (detail::StateSpace::of(model) && options.iterations > 0) {
    solution = learn_built_in(task, whole, held, result);
  } else if (detail::can_refine(model)) {
    const detail::Refined refined = refine(fitter, used, first_fit(fitter), result);
    const std::size_t warned = result.warnings.size();
    score_fit(fitter, refined.fitted, held, result);
    if (refined.is_explained) result.warnings.resize(warned);
    solution = refined.all;
  } else {
    solution = first_fit(fitter);
    score_fit(fitter, solution, held, result);
    if (options.iterations > 0 && count_steps(used) > count_steps(fitter.blocks()))
      solution = fitter.refit(used, solution);
    if (options.iterations > 0) result.uncertainty = fitter.uncertainty_of(solution);
  }
  if (!solution.converged && options.iterations > 0) {
    result.warnings.push_back(
        fmt::format("the fit was still improving after {} iterations", options.iterations));
  }
  result.horizon = solution.horizon;
  result.integrator = solution.integrator;
  result.delay = solution.delay;
  result.converged = solution.converged && std::ranges::none_of(result.rmse, [](double error) {
                       return std::isinf(error);
                     });
  if (!failure.empty()) {
    result.warnings.push_back("forward threw at some simulated states, which count as run away: " +
                              failure);
  }
  if (options.iterations > 0) result.failure = failure_of(fitter, solution, result);
  if (!result.failure.empty()) {
    result.estimates.clear();
    result.correlations.clear();
    result.findings.clear();
    result.uncertainty = {};
    model.set_parameters(start);
    return result;
  }
  model.set_parameters(solution.theta);
  // Most models are defined at a half.
  detail::check_engine_at(model, visited_points(task, 0.5), result.warnings);
  if (result.uncertainty.mean.empty())
    detail::note_data(task.sensors, visited_points(task, std::nan("")), result.uncertainty);
  detail::state_of(model).timing = {solution.integrator, solution.delay, task.period};
  return result;
}

}  // namespace

FitResult fit(Model model, const Log& log, const FitOptions& options) {
  const Vector start = model.parameters();
  try {
    return fit_and_score(model, log, options);
  } catch (...) {
    model.set_parameters(start);
    throw;
  }
}

}  // namespace flexplore
