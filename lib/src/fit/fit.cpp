#include "flexplore/fit.hpp"

#include <algorithm>
#include <numbers>
#include <utility>

#include "fit/timing_choice.hpp"
#include "model/state.hpp"
#include "support/option_table.hpp"
#include "support/require.hpp"

namespace flexplore {
namespace {

using detail::count_rows;
using detail::count_steps;
using detail::cut;
using detail::require;
using detail::Simulation;
using detail::thin;
using detail::Windows;

constexpr int kUsualHorizon = 50;
constexpr std::size_t kHoldOutEvery = 5;
/// A model that was good already may come out a little worse by chance.
constexpr double kRefitMargin = 1.25;

void check(const Model& model, const Log& log) {
  const LogColumns& columns = log.columns;
  require(
      std::ssize(columns.states) == model.states() && std::ssize(columns.inputs) == model.inputs(),
      "the log has {} states and {} inputs, and the model has {} and {}", columns.states.size(),
      columns.inputs.size(), model.states(), model.inputs());
}

void check(const Model& model, const FitOptions& options) {
  detail::check_options(options);
  for (const int angle : options.angles) {
    detail::require_between("an index in angles", angle, 0, model.states() - 1);
  }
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

/// The states on which `errors` are larger than `margin` times a rival's, as text.
std::string losses(const Log& log, const std::vector<double>& errors,
                   const std::vector<double>& rival, double margin) {
  std::string text;
  for (std::size_t i = 0; i < errors.size(); ++i) {
    // A state that never moves cannot be predicted better.
    if (errors[i] <= margin * rival[i] || (rival[i] == 0 && std::isfinite(errors[i]))) continue;
    text += fmt::format("{}{} ({:.3g} against {:.3g})", text.empty() ? "" : ", ",
                        log.columns.states[i], errors[i], rival[i]);
  }
  return text;
}

/// Simulates with the parameters at the start and then with the fitted ones. Returns a warning if
/// the fit loses to no model or to no fit.
std::string judge(Simulation& simulation, const Log& log, int steps, VectorIn start,
                  VectorIn fitted) {
  const std::vector<double>& none = simulation.rmse_no_model();
  simulation.loss(start);
  std::vector<double> before = simulation.rmse();
  // Errors as small as rounding do not count.
  for (std::size_t i = 0; i < none.size(); ++i) before[i] = std::max(before[i], 1e-4 * none[i]);
  simulation.loss(fitted);

  const char* rival = "no model";
  std::string lost = losses(log, simulation.rmse(), none, 1);
  if (lost.empty()) {
    rival = "the model did before it";
    lost = losses(log, simulation.rmse(), before, kRefitMargin);
  }
  if (lost.empty()) return {};
  return fmt::format(
      "over {} step{} the fit predicts worse than {}: {}. Check the columns, the unit of time and "
      "the model; with noisy sensors, lengthen the horizon",
      steps, steps == 1 ? "" : "s", rival, lost);
}

void warn_of_wrapping(const Log& log, const Windows& stretches, const FitOptions& options,
                      FitResult& result) {
  constexpr double kTurn = 2 * std::numbers::pi;
  const auto points = log.points();
  for (int i = 0; i < std::ssize(log.columns.states); ++i) {
    const double range = points.col(i).maxCoeff() - points.col(i).minCoeff();
    if (std::ranges::count(options.angles, i) > 0 || range > 1.01 * kTurn) continue;
    const auto jumps = [&](const detail::Window& stretch) {
      const auto values = points.col(i).segment(stretch.first, stretch.steps + 1);
      return (values.tail(stretch.steps) - values.head(stretch.steps)).cwiseAbs().maxCoeff() >
             0.85 * kTurn;
    };
    if (std::ranges::any_of(stretches, jumps)) {
      result.warnings.push_back(
          fmt::format("{} jumps by about 2 pi; if it is an angle that wraps, add {} to the angles",
                      log.columns.states[i], i));
    }
  }
}

FitResult fit_and_score(Model& model, const Log& log, const FitOptions& options) {
  const Log* const test = options.test;
  check(model, options);
  check(model, log);
  if (test != nullptr) check(model, *test);
  const Windows whole = detail::stretches(log);
  const auto usual =
      static_cast<int>(std::clamp<std::int64_t>(count_steps(whole) / 10, 1, kUsualHorizon));
  FitResult result;
  const int horizon = result.horizon = options.horizon.value_or(usual);
  // A fit to short windows can win on those and lose on long ones, so it is judged on both.
  const int block = horizon * ((usual + horizon - 1) / horizon);

  Windows fitted = cut(whole, block);
  Windows held = test != nullptr ? cut(detail::stretches(*test), block) : hold_out(fitted);
  fitted = thin(fitted, options.max_rows);
  held = thin(held, options.max_rows);
  Windows used = fitted;
  if (test == nullptr) used.insert(used.end(), held.begin(), held.end());
  result.rows_used = count_rows(used);
  result.rows_held_out = count_rows(held);
  if (held.empty()) {
    held = fitted;
    result.warnings.emplace_back("the log is one window, so the errors are those of fitted rows");
  }
  warn_of_wrapping(log, whole, options, result);

  const Vector start = model.parameters();
  std::string& failure = detail::state_of(model).source->failure;
  failure.clear();
  const double period = detail::usual_period(log, fitted);
  const detail::Fitter fitter(model, log, fitted, horizon, options);
  const detail::Solution solution =
      fit_with_timing(fitter, model, options, period, result.warnings);
  result.converged = solution.converged;
  result.integrator = solution.integrator;
  result.delay = solution.delay;
  if (!result.converged && options.iterations > 0) {
    result.warnings.push_back(
        fmt::format("the fit was still improving after {} iterations", options.iterations));
  }

  const Vector& theta = solution.theta;
  const Log& unseen = test != nullptr ? *test : log;
  const auto simulate = [&](const Windows& windows) {
    const Windows known = with_known_inputs(windows, solution.delay);
    return fitter.simulation(solution, unseen, known.empty() ? windows : known);
  };
  Simulation score = simulate(cut(held, horizon));
  std::string verdict = judge(score, unseen, horizon, start, theta);
  result.rmse = score.rmse();
  result.rmse_no_model = score.rmse_no_model();
  if (verdict.empty() && block > horizon) {
    Simulation longer = simulate(held);
    verdict = judge(longer, unseen, block, start, theta);
  }
  if (!verdict.empty()) result.warnings.push_back(verdict);
  if (!failure.empty()) {
    result.warnings.push_back("forward threw at some simulated states, which count as run away: " +
                              failure);
  }
  model.set_parameters(theta);
  detail::state_of(model).timing = {solution.integrator, solution.delay, period};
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
