#include "design/rehearsal.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "design/crew.hpp"
#include "design/playback.hpp"
#include "estimate/model_checks.hpp"
#include "flexplore/fit.hpp"
#include "model/roles.hpp"

namespace flexplore::detail {
namespace {

/// The errors that a fit reports vary with the disturbance that it believes to see. So fits are
/// made until the mean of each error is known to this share.
constexpr double kErrorDoubt = 0.08;
/// Now and then a fit overstates its errors by far. None counts for more than this many medians.
constexpr double kMostMedians = 2;
constexpr int kFewestRehearsals = 6, kMostRehearsals = 16;
/// A fit that ends further from the truth than this many of its errors has lost its way.
constexpr double kCredibleErrors = 6;

Log simulated_log(DesignTask& task, const Log& plan, Generator& generator) {
  const Schedule inputs = plan.points().rightCols(task.m).transpose();
  const Matrix path = play(task, task.prior.origin, {inputs}, &generator)[0];
  Matrix readings(task.steps, task.sensors.size());
  task.sensors.read(path.topRows(task.steps), readings);
  Log log{{"time", {}, plan.columns.inputs}, plan.times};
  for (int j = 0; j < readings.cols(); ++j)
    log.columns.states.push_back(fmt::format("{}{}", task.has_sensors() ? "y" : "x", j));
  for (int t = 0; t < task.steps; ++t) {
    for (int j = 0; j < readings.cols(); ++j)
      log.values.push_back(readings(t, j) + std::sqrt(task.noise[j]) * generator.normal());
    for (const double value : inputs.col(t)) log.values.push_back(value);
  }
  return log;
}

Log one_after_another(Log first, const Log& second) {
  const std::size_t rows = first.times.size();
  first.breaks.push_back(rows);
  for (const std::size_t row : second.breaks) first.breaks.push_back(rows + row);
  first.times.insert(first.times.end(), second.times.begin(), second.times.end());
  first.values.insert(first.values.end(), second.values.begin(), second.values.end());
  return first;
}

struct Trial {
  Log log;
  Vector start;  ///< as far off as the roughness says
};

Trial draw_trial(DesignTask& task, const Log& plan, Generator& generator) {
  Log log = simulated_log(task, plan, generator);
  if (const Log* const earlier = task.request.warm_start) {
    log.columns = earlier->columns;
    log = one_after_another(*earlier, log);
  }
  return {std::move(log), task.moved(Vector::NullaryExpr(task.reach.size(), [&] {
            return generator.below(2) == 0 ? 1.0 : -1.0;
          }))};
}

/// One that ends at wrong values counts as a failure.
FitResult trial_fit(DesignTask& task, const Trial& trial) {
  const Options& options = task.options;
  const Vector& truth = task.prior.origin;
  // Real logs need not agree with the values that the plan assumes.
  const bool simulated = task.request.warm_start == nullptr;
  task.model.set_parameters(trial.start);
  FitResult result;
  try {
    result = fit(task.model, trial.log,
                 {.angles = options.angles,
                  .integrator = task.dynamics.integrator(),
                  .delay = task.delay,
                  .measured = options.measured,
                  .noise = options.noise,
                  .start = options.start,
                  .bounds = options.bounds});
  } catch (const BadInput& error) {
    result.failure = error.what();
  }
  for (int i = 0; i < std::ssize(result.estimates); ++i) {
    ParameterEstimate& estimate = result.estimates[i];
    const double miss = std::abs(std::exchange(estimate.value, truth[i]) - truth[i]);
    if (simulated && estimate.identified && miss > kCredibleErrors * estimate.standard_error) {
      result.failure = fmt::format(
          "it ended at a wrong value of {}. A violent motion is hard to follow from a rough start, "
          "so give state bounds or a smaller input, or start the fit from better values",
          estimate.name);
    }
  }
  return result;
}

/// The standard errors of a parameter in the fits that identify it.
Eigen::ArrayXd errors_of(const std::vector<FitResult>& fits, std::size_t parameter) {
  std::vector<double> found;
  for (const FitResult& result : fits) {
    const ParameterEstimate& estimate = result.estimates[parameter];
    if (estimate.identified) found.push_back(estimate.standard_error);
  }
  if (found.empty()) return {};
  std::ranges::sort(found);
  return Eigen::ArrayXd::Map(found.data(), std::ssize(found))
      .min(kMostMedians * found[found.size() / 2]);
}

bool agree(const std::vector<FitResult>& fits) {
  if (std::ssize(fits) < kFewestRehearsals) return false;
  for (std::size_t i = 0; i < fits[0].estimates.size(); ++i) {
    const Eigen::ArrayXd errors = errors_of(fits, i);
    if (errors.size() > 0 && (errors - errors.mean()).matrix().norm() > kErrorDoubt * errors.sum())
      return false;
  }
  return true;
}

/// Orders fits by how many parameters they leave open, and then by their errors.
std::pair<int, double> doubt_of(const FitResult& result) {
  std::pair<int, double> doubt;
  for (const ParameterEstimate& estimate : result.estimates) {
    if (estimate.identified) {
      doubt.second += std::log(estimate.standard_error);
    } else {
      ++doubt.first;
    }
  }
  return doubt;
}

}  // namespace

std::vector<ParameterEstimate> rehearse_fit(DesignTask& task, const Log& plan,
                                            std::vector<std::string>& warnings) {
  if (is_network(task.model)) return {};
  // RK4 is several times as fast, and will do if the readings come from it too.
  const Dynamics own = task.dynamics;
  if (own.integrator() == Integrator::adaptive && task.longest_stride > 1)
    task.dynamics = {task.model, Integrator::rk4, task.options.dt};
  Generator generator(task.options.seed, 1);
  std::vector<FitResult> fits;
  std::string failure;
  int tries = 0;
  Crew crew(task);
  for (const int most = task.model.engine() == Engine::compiled ? kMostRehearsals : 1;
       tries < most && !agree(fits);) {
    // Fits beyond those that one core would have made are dropped.
    std::vector<Trial> trials(std::min(crew.size(), most - tries));
    for (Trial& trial : trials) trial = draw_trial(task, plan, generator);
    std::vector<FitResult> results(trials.size());
    crew.share(static_cast<int>(trials.size()),
               [&](int i, int worker) { results[i] = trial_fit(crew.task_of(worker), trials[i]); });
    for (FitResult& result : results) {
      if (agree(fits)) break;
      ++tries;
      result.held_out = result.simulated = {};
      result.failure.empty() ? fits.push_back(std::move(result)) : void(failure = result.failure);
    }
  }
  task.dynamics = own;

  if (fits.empty()) {
    std::vector<ParameterEstimate> unknown;
    std::vector<std::string> names;
    for (int i = 0; i < task.model.parameter_count(); ++i) {
      names.push_back(task.model.parameter_name(i));
      unknown.push_back({names.back(), task.prior.origin[i], HUGE_VAL, false});
    }
    warnings.push_back(
        fmt::format("every trial fit of the simulated plan failed, so expect nothing of {}: {}",
                    in_words(names), failure));
    return unknown;
  }
  if (!failure.empty()) {
    warnings.push_back(
        fmt::format("the errors to expect leave out {} of {} trial fits of the simulated plan, "
                    "which failed: {}",
                    tries - std::ssize(fits), tries, failure));
  }
  std::ranges::sort(fits, {}, doubt_of);
  FitResult middle = fits[fits.size() / 2];
  for (const std::string& warning : middle.warnings)
    warnings.push_back("in a trial fit of the simulated plan, " + warning);
  for (std::size_t i = 0; i < middle.estimates.size(); ++i) {
    ParameterEstimate& estimate = middle.estimates[i];
    if (estimate.identified) estimate.standard_error = errors_of(fits, i).mean();
  }
  return middle.estimates;
}

}  // namespace flexplore::detail
