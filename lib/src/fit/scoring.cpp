#include "fit/scoring.hpp"

#include <algorithm>
#include <cmath>

#include "support/require.hpp"

namespace flexplore::detail {
namespace {

/// A model that was good already may come out a little worse by chance.
constexpr double kRefitMargin = 1.25;
constexpr int kUsualSettle = 50;
/// Any model's free run of an unstable plant has more than this times the error of no model.
constexpr double kUselessError = 3;

/// The columns on which `errors` are larger than `margin` times a rival's, as text.
std::string losses(const Log& log, const std::vector<double>& errors,
                   const std::vector<double>& rival, double margin) {
  std::string text;
  for (std::size_t i = 0; i < errors.size(); ++i) {
    // A state that never moves cannot be predicted better.
    if (!(errors[i] > margin * rival[i]) || (rival[i] == 0 && std::isfinite(errors[i]))) continue;
    text += fmt::format("{}{} ({:.3g} against {:.3g})", text.empty() ? "" : ", ",
                        log.columns.states[i], errors[i], rival[i]);
  }
  return text;
}

class Scorer {
 public:
  Scorer(const Fitter& fitter, const Solution& solution, const Log& log)
      : fitter_(fitter),
        solution_(solution),
        log_(log),
        setup_(fitter.setup(solution)),
        values_(solution.theta.head(setup_.learned.value_or(0))) {
    // The fitted states are those of other rows, and perhaps of another log.
    if (solution.trajectory) typical_ = {solution.trajectory->centre, solution.trajectory->spread};
  }

  /// With estimated starts, each window's is fitted to its first rows, and the rest is a free run.
  Shooting run(const Windows& windows, int settle) {
    Shooting::Setup setup = setup_;
    Trajectory starts;
    if (solution_.trajectory || settle > 1) {
      if (!solution_.trajectory) typical_ = fitter_.first_guess(solution_);
      setup.guess = &typical_;
      starts = Fitter::starts_from(setup, log_, windows, settle, values_);
      setup.guess = &starts;
    }
    Shooting simulation(setup, log_, windows);
    simulation.loss(values_);
    return simulation;
  }

  /// A warning if the fit loses to no model, or to the model before it.
  std::string judge(Shooting& simulation, int steps, int skipped) const {
    const std::vector<double>& none = simulation.rmse_no_model();
    const char* rival = "no model";
    std::string lost = losses(log_, simulation.rmse(skipped), none, 1);
    if (lost.empty() && !solution_.trajectory) {
      simulation.loss(fitter_.first_parameters());
      std::vector<double> before = simulation.rmse();
      // Errors as small as rounding do not count.
      for (std::size_t i = 0; i < none.size(); ++i) before[i] = std::max(before[i], 1e-4 * none[i]);
      simulation.loss(values_);
      rival = "the model did before it";
      lost = losses(log_, simulation.rmse(), before, kRefitMargin);
    }
    if (lost.empty()) return {};
    return fmt::format(
        "over {} step{} the fit predicts worse than {}: {}. Check the columns, the unit of time "
        "and "
        "the model; with noisy sensors, lengthen the horizon",
        steps, steps == 1 ? "" : "s", rival, lost);
  }

 private:
  const Fitter& fitter_;
  const Solution& solution_;
  const Log& log_;
  Shooting::Setup setup_;
  Vector values_;
  Trajectory typical_;
};

/// The columns on which the network loses to its linear start, unless that is of no use either.
std::string losses_to_linear(const Log& log, const std::vector<double>& errors,
                             const Shooting& linear, int skipped) {
  std::vector<double> rival = linear.rmse(skipped);
  for (std::size_t i = 0; i < rival.size(); ++i) {
    if (rival[i] > kUselessError * linear.rmse_no_model()[i]) rival[i] = HUGE_VAL;
  }
  return losses(log, errors, rival, kRefitMargin);
}

int longest(const Windows& windows) { return std::ranges::max(windows, {}, &Window::steps).steps; }

Windows known_part(const Solution& solution, const Windows& windows) {
  const Windows kept = with_known_inputs(windows, solution.delay);
  return kept.empty() ? windows : kept;
}

int usual_settle(const Solution& solution, const Windows& windows) {
  return solution.trajectory ? std::clamp((longest(windows) + 1) / 4, 1, kUsualSettle) : 1;
}

/// Those that go on after their first rows.
Windows free_runs(const Solution& solution, const Windows& stretches, int settle) {
  Windows runs = settle > 1 ? stretches : known_part(solution, stretches);
  std::erase_if(runs, [&](const Window& run) { return run.steps < settle; });
  return runs.empty() ? stretches : runs;
}

/// The readings of those runs, with NaN in the first rows of each.
Matrix scored_readings(const Log& runs, int settle) {
  Matrix readings = runs.points().leftCols(std::ssize(runs.columns.states)).transpose();
  std::vector<std::size_t> firsts = runs.breaks;
  firsts.push_back(0);
  for (const std::size_t first : firsts)
    readings.rightCols(readings.cols() - first)
        .leftCols(std::min<Eigen::Index>(settle, readings.cols() - first))
        .setConstant(std::nan(""));
  return readings;
}

void warn_of_constant(const Log& log, int settle, FitResult& result) {
  std::vector<double> deviations;
  for (const Matrix readings = scored_readings(result.held_out, settle);
       const auto& row : readings.rowwise()) {
    const auto is_missing = row.array().isNaN();
    const auto count = static_cast<double>((!is_missing).count());
    const double mean = is_missing.select(0, row).sum() / count;
    deviations.push_back(
        std::sqrt(is_missing.select(0, (row.array() - mean).square()).sum() / count));
  }
  const std::string lost = losses(log, result.simulation_rmse, deviations, 1);
  if (lost.empty()) return;
  result.warnings.push_back(fmt::format(
      "a free run over the held-out rows is worse than a constant: {}. That is to be expected if "
      "the plant is unstable, chaotic, or moved mostly by disturbances. Otherwise the log does not "
      "cover such motion, or the model needs another number of states",
      lost));
}

}  // namespace

Matrix held_out_errors(const Fitter& fitter, const Solution& solution, const HeldOut& held,
                       int horizon) {
  const Windows stretches = horizon > 0 ? cut(held.blocks, horizon) : held.stretches;
  const std::optional<int>& given = fitter.task().options.settle;
  const int settle = given && horizon == 0 && 2 * *given <= longest(stretches)
                         ? *given
                         : usual_settle(solution, stretches);
  const Shooting free =
      Scorer(fitter, solution, held.log).run(free_runs(solution, stretches, settle), settle);
  Matrix errors = scored_readings(free.as_log(Shooting::Content::readings), settle);
  const Log simulated = free.as_log(Shooting::Content::outputs);
  for (Eigen::Index t = 0; t < errors.cols(); ++t) {
    for (int j = 0; j < errors.rows(); ++j) {
      const double output = simulated.points()(t, j);
      if (std::isnan(errors(j, t))) continue;
      errors(j, t) = std::isfinite(output)
                         ? fitter.task().sensors.difference(j, output, errors(j, t))
                         : HUGE_VAL;
    }
  }
  return errors;
}

void score_fit(const Fitter& fitter, const Solution& solution, const HeldOut& held,
               FitResult& result) {
  Scorer scorer(fitter, solution, held.log);
  const auto known = [&](const Windows& windows) { return known_part(solution, windows); };
  const Windows windows = known(cut(held.blocks, solution.horizon));
  const int skipped = usual_settle(solution, windows);
  Shooting score = scorer.run(windows, skipped);
  result.rmse = score.rmse(skipped);
  result.rmse_no_model = score.rmse_no_model();
  std::string verdict = scorer.judge(score, longest(windows), skipped);
  // A fit to short windows can win on those and lose on long ones, so it is judged on both.
  if (verdict.empty() && !solution.trajectory && longest(held.blocks) > solution.horizon) {
    Shooting longer = scorer.run(known(held.blocks), 1);
    verdict = scorer.judge(longer, longest(held.blocks), 1);
  }
  if (!verdict.empty()) result.warnings.push_back(verdict);

  const int settle = fitter.task().options.settle.value_or(usual_settle(solution, held.stretches));
  const Windows runs = free_runs(solution, held.stretches, settle);
  const Shooting free = scorer.run(runs, settle);
  result.simulation_rmse = free.rmse(settle);
  result.held_out = free.as_log(Shooting::Content::readings);
  result.simulated = free.as_log(Shooting::Content::outputs);

  if (StateSpace::of(fitter.task().model)) warn_of_constant(held.log, settle, result);
  if (!solution.linear) return;
  Scorer linear(fitter, *solution.linear, held.log);
  const std::string lost =
      losses_to_linear(held.log, result.simulation_rmse, linear.run(runs, settle), settle);
  if (lost.empty()) return;
  result.warnings.push_back(fmt::format(
      "on the held-out rows the network predicts worse than its linear part alone: {}. Fit a log "
      "that covers such inputs and states, or take the linear model",
      lost));
}

}  // namespace flexplore::detail
