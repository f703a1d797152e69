#include "fit/uncertainty.hpp"

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>
#include <utility>

#include "data/symptoms/readings.hpp"
#include "data/symptoms/symptoms.hpp"
#include "estimate/posterior.hpp"
#include "estimate/prediction_errors.hpp"
#include "model/roles.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

/// A model with more parameters gets no errors, and one with more than the second no filter.
constexpr int kMostAssessed = 300, kMostFiltered = 40;
/// The filter first tries this many rows. Autograd gets no more than the second.
constexpr int kTrialRows = 2500, kSlowRows = 300;
constexpr int kFilterPasses = 30, kSlowPasses = 10;
/// The passes have stalled when two of them cut the innovations' variance by less than this share.
constexpr double kStalledGain = 0.05, kHopelessInflation = 2.5;
/// Errors below this share of a column's movement are rounding, not noise.
constexpr double kExact = 1e-6;
constexpr int kGroups = 16;
constexpr int kSampledPoints = 16;
/// The filter's prior only keeps what the data do not show in its place.
constexpr double kWeakPrior = 1e-2;

bool delay_is_estimated(const FitTask& task) {
  return task.options.delay && task.options.delay->estimated && task.model.inputs() > 0;
}

/// The solution with estimated states, if it has none.
Solution with_states(const Fitter& fitter, Solution solution) {
  if (!solution.trajectory)
    solution.trajectory = std::make_shared<Trajectory>(fitter.first_guess(solution));
  return solution;
}

/// The filter's view of a log.
class Likelihood {
 public:
  Likelihood(const Fitter& fitter, const Solution& solution, const Prior& prior,
             const Shooting& simulated)
      : task_(fitter.task()),
        trajectory_(simulated.trajectory()),
        dynamics_(fitter.dynamics(solution)),
        prior_(prior),
        shape_(full_sparsity(task_.model.states(), solution.theta.size()), task_.model.states(),
               solution.theta.size(),
               {.regularization = 1,
                .relative_regularization = 1,
                .forgetting = 1,
                .exact_limit = kMostFiltered,
                .share = false}) {
    const int p = task_.sensors.size(), d = task_.model.states();
    if (delay_is_estimated(task_)) {
      const int lag = static_cast<int>(solution.delay);
      dynamics_ = dynamics_.with(DelayLine::between(std::max(lag - 1, 0), lag + 2, solution.delay)
                                     .logged(task_.options.input_hold, solution.fresh));
    }
    prior_.deviations /= std::sqrt(kWeakPrior);
    prior_.least_spread = trajectory_.spread;
    const std::vector<double> errors = simulated.rmse();
    const Vector misfits =
        Vector::Map(errors.data(), p).cwiseQuotient(simulated.scales()).cwiseMax(kExact);
    Hypothesis hypothesis{solution.theta, Vector(p + d), trajectory_.spread, solution.delay};
    hypothesis.noise << misfits.cwiseProduct(simulated.scales()).cwiseAbs2() / 2,
        (0.1 * misfits.maxCoeff() * trajectory_.spread).cwiseAbs2();
    if (prior_.noise_is_given) {
      hypothesis.noise.head(p) = prior_.least_noise;
    } else {
      prior_.least_noise = (kExact * simulated.scales()).cwiseAbs2();
    }
    review_.emplace(Plant{dynamics_, task_.sensors, prior_.held}, prior_, shape_,
                    static_cast<int>(fitter.blocks().size()) + 8);
    hypothesis_ = hypothesis;
  }

  /// Finds the most likely hypothesis for these windows, and says whether it explains them.
  bool explains(const Windows& windows, int passes) {
    const int p = task_.sensors.size();
    Samples samples(static_cast<int>(count_steps(windows) + std::ssize(windows)),
                    dynamics_.columns(), p);
    residuals = Log{task_.log.columns};
    const auto rows = task_.log.points();
    for (const Window& window : windows) {
      const Vector guess = trajectory_.at(window.first).value_or(trajectory_.centre);
      push_rows(task_.log, window.first, window.first + window.steps, window.since,
                dynamics_.delay_line(), guess, samples);
      if (!residuals.times.empty()) residuals.breaks.push_back(residuals.times.size());
      for (std::int64_t row = window.first; row <= window.first + window.steps; ++row) {
        residuals.times.push_back(task_.log.times[row]);
        residuals.values.insert(residuals.values.end(), &rows.coeffRef(row, 0),
                                &rows.coeffRef(row, 0) + rows.cols());
      }
    }
    Review& review = review_.value();
    review.doubts_disturbances = false;
    review.restart(hypothesis_);
    review.trust_guesses(samples);
    const Matrix innovations = settle(samples, passes);
    const Track& track = review.track();
    hypothesis_ = track.belief.at;
    for (Index t = 0; t < innovations.cols(); ++t) {
      Vector::Map(&residuals.values[t * rows.cols()], p) =
          innovations.col(t).cwiseProduct(track.belief.variances.cwiseSqrt());
    }
    whiteness_ = whiteness_of(innovations);
    const auto used = static_cast<double>((!innovations.array().isNaN()).count());
    return whiteness_.is_white && used > 0.9 * track.tally.readings;
  }

  [[nodiscard]] const Hypothesis& hypothesis() const { return hypothesis_; }

  /// The information of the data alone, with the delay eliminated.
  Matrix information() {
    Track& track = review_.value().track();
    Matrix covariance = covariance_of(track.information);
    if (delay_is_estimated(task_)) {
      covariance += track.tally.theta_by_delay * track.tally.theta_by_delay.transpose() /
                    (track.tally.delay_information + 1);
    }
    for (const int i : prior_.held) covariance(i, i) = 1 / track.information.prior()[i];
    Matrix information = inverse_of(covariance);
    information.diagonal() -= track.information.prior();
    return information / whiteness_.inflation;
  }

  /// Of a positive definite matrix whose rows may be in any units.
  static Matrix inverse_of(const Matrix& matrix) {
    const Vector scales = matrix.diagonal().cwiseMax(1e-300).cwiseSqrt().cwiseInverse();
    Matrix scaled = scales.asDiagonal() * matrix * scales.asDiagonal();
    scaled.diagonal().array() += 1e-14;
    return scales.asDiagonal() * scaled.ldlt().solve(Matrix(scales.asDiagonal()));
  }

  Log residuals;

 private:
  /// Returns the innovations. A model that lacks part of the plant never quite settles, so it gives
  /// up if they are far from white when the passes have stopped gaining much.
  Matrix settle(const Samples& samples, int passes) {
    Review& review = review_.value();
    const Track::Tally& tally = review.track().tally;
    bool checked = false;
    for (double cost = HUGE_VAL; passes > 0 && !review.settle(samples, 2); passes -= 2) {
      const double gain = std::exchange(cost, tally.best_cost) - tally.best_cost;
      if (checked || gain > kStalledGain * tally.readings) continue;
      checked = true;
      Matrix innovations = review.innovations(samples);
      const Whiteness whiteness = whiteness_of(innovations);
      if (!whiteness.is_white && whiteness.inflation > kHopelessInflation) return innovations;
    }
    return review.innovations(samples);
  }

  const FitTask& task_;
  Trajectory trajectory_;
  Dynamics dynamics_;
  Prior prior_;
  GramInverse shape_;
  std::optional<Review> review_;
  Hypothesis hypothesis_;
  Whiteness whiteness_;
};

struct Errors {
  Matrix information;  ///< of the data, if their errors were independent
  Matrix scatter{};    ///< empty, or the covariance that the parts of the log show
};

/// Leaves out each of some groups of windows in turn, to first order. The shift that these shorter
/// windows ask for is an error too: it is zero if the model is right.
Errors jackknife(const Fitter& fitter, const Solution& solution, const Windows& windows,
                 const Shooting& simulated, const Vector& precision) {
  const Index n = solution.theta.size();
  Vector values = solution.theta;
  Vector prior = precision;
  if (delay_is_estimated(fitter.task())) {
    values.conservativeResize(n + 1);
    prior.conservativeResize(n + 1);
    values[n] = solution.delay;
    prior[n] = 1;
  }
  const Trajectory trajectory = simulated.trajectory();
  Shooting::Setup setup = fitter.setup(solution);
  setup.guess = &trajectory;
  setup.scales = simulated.scales();
  const Index count = std::min<Index>(kGroups, std::ssize(windows));
  std::vector<Vector> gradients(count);
  std::vector<Matrix> curvatures(count);
  Vector gradient = Vector::Zero(values.size());
  Matrix curvature = Matrix::Zero(values.size(), values.size());
  double squares = 0, rows = 0;
  for (Index g = 0; g < count; ++g) {
    Shooting part(setup, fitter.task().log,
                  {windows.begin() + g * std::ssize(windows) / count,
                   windows.begin() + (g + 1) * std::ssize(windows) / count});
    squares += 2 * part.settle(values, 1) * part.rows();
    rows += part.rows();
    part.normal_equations(gradients[g], curvatures[g]);
    gradient += gradients[g] *= part.rows();
    curvature += curvatures[g] =
        part.rows() * Matrix(curvatures[g].selfadjointView<Eigen::Lower>());
  }
  const double variance =
      std::max(squares / (rows * fitter.task().sensors.size()), kExact * kExact);
  const Matrix held = variance * prior.asDiagonal();
  Matrix moves(values.size(), count);
  for (Index g = 0; g < count; ++g) {
    moves.col(g) =
        Likelihood::inverse_of(curvature - curvatures[g] + held) * (gradient - gradients[g]);
  }
  const Vector shift = Likelihood::inverse_of(curvature + held) * gradient;
  moves.colwise() -= Vector(moves.rowwise().mean());
  // Student's quantile over the normal one, squared, to first order.
  const auto groups = static_cast<double>(count);
  const double few = std::pow(1 + 1.4 / std::max(groups - 1.5, 0.25), 2);
  const Matrix scatter =
      few * (groups - 1) / groups * moves * moves.transpose() + shift * shift.transpose();
  Matrix information = curvature.topLeftCorner(n, n);
  if (values.size() > n)
    information -=
        curvature.col(n).head(n) * curvature.row(n).head(n) / (curvature(n, n) + variance);
  return {information / variance, scatter.topLeftCorner(n, n)};
}

void write_estimates(const Model& model, const Errors& errors, const Vector& precision,
                     const std::vector<int>& held, FitResult& result) {
  const Index n = precision.size();
  Matrix information = errors.information;
  for (const int i : held) {
    information.row(i).setZero();
    information.col(i).setZero();
  }
  // Whether the data determine a value is judged against the prior. Its error is theirs alone.
  const Matrix judged = Likelihood::inverse_of(information + Matrix(precision.asDiagonal()));
  result.estimates = estimates_from(model, judged, precision, held);
  Matrix covariance =
      Likelihood::inverse_of(information + Matrix(kWeakPrior * precision.asDiagonal()));
  const Vector plain = covariance.diagonal();
  if (errors.scatter.size() > 0) covariance = errors.scatter;
  covariance.diagonal() = covariance.diagonal().cwiseMax(plain);
  result.correlations.assign(n * n, std::nan(""));
  for (Index i = 0; i < n; ++i) {
    ParameterEstimate& estimate = result.estimates[i];
    if (!estimate.identified) continue;
    estimate.identified = covariance(i, i) * precision[i] < 1;
    estimate.standard_error = estimate.identified ? std::sqrt(covariance(i, i)) : HUGE_VAL;
    for (Index j = 0; j <= i && estimate.identified; ++j) {
      if (!result.estimates[j].identified) continue;
      result.correlations[i * n + j] = result.correlations[j * n + i] =
          covariance(i, j) / std::sqrt(covariance(i, i) * covariance(j, j));
    }
  }
  warn_of_confounding(result.estimates, judged, result.warnings);
}

void warn_of_residuals(const Log& residuals, const FitTask& task, FitResult& result) {
  const Log& log = task.log;
  std::vector<double> sizes;
  for (int j = 0; j < std::ssize(log.columns.states); ++j) {
    sizes.push_back(spread_of(log, j, {{0, log.times.size()}}).deviation);
  }
  const TriedRemedies remedies{delay_is_estimated(task),
                               task.options.input_hold == InputHold::linear};
  for (std::string& warning : residual_symptoms(residuals, sizes, remedies))
    result.warnings.push_back(std::move(warning));
}

void check_states(const Fitter& fitter, const Solution& solution, const Trajectory& trajectory,
                  FitResult& result) {
  const FitTask& task = fitter.task();
  const Index d = task.model.states(), m = task.model.inputs(),
              windows = std::ssize(trajectory.windows);
  if (windows == 0) return;
  Matrix points(kSampledPoints, d + m);
  for (Index i = 0; i < kSampledPoints; ++i) {
    const Window& window = trajectory.windows[i * windows / kSampledPoints];
    const std::int64_t row =
        window.first + (i * 7 % kSampledPoints) * window.steps / kSampledPoints;
    points.row(i).head(d) = trajectory.at(row).value_or(trajectory.centre);
    points.row(i).tail(m) = task.log.points().row(row).tail(m);
  }
  Dynamics plain = fitter.dynamics(solution).with({});
  warn_of_hidden_states(plain, task.sensors, points, trajectory.spread, result.warnings);
}

}  // namespace

void assess_fit(const Fitter& fitter, Solution& solution, FitResult& result) {
  const FitTask& task = fitter.task();
  Model model = task.model;
  if (is_network(model) || model.parameter_count() > kMostAssessed) return;
  const Vector& start = fitter.first_parameters();
  const Solution shot = with_states(fitter, solution);
  const Windows blocks = with_known_inputs(joined(fitter.blocks()), solution.delay);
  const auto share = static_cast<int>(count_steps(blocks) / kGroups);
  const Windows windows =
      cut(blocks, std::min(std::max(solution.horizon, 8), std::max(share, 4 * model.states())));
  Shooting simulated(fitter.setup(shot), task.log, windows);
  simulated.settle(solution.theta);
  if (task.estimates_starts) check_states(fitter, solution, simulated.trajectory(), result);

  // A parameter's size is the larger of its values before and after the fit. One that started at
  // zero has none.
  Prior prior(model, task.bounds, task.sensors.size(), task.options.noise);
  const Vector sizes = (start.array() == 0).select(1, start.cwiseAbs());
  prior.deviations = prior.deviations.cwiseMax(sizes / 2);
  Vector precision(start.size());
  prior.write_precision(prior.origin, precision);

  const bool slow = model.engine() != Engine::compiled;
  const bool exact = simulated.loss(solution.theta) < kExact * kExact;
  std::optional<Errors> errors;
  Log residuals = simulated.as_log(Shooting::Content::errors);
  if (task.options.iterations > 0 && !exact && simulated.runaways() == 0 &&
      start.size() <= kMostFiltered) {
    Likelihood likelihood(fitter, solution, prior, simulated);
    const int rows = slow ? kSlowRows : kTrialRows;
    const bool whole = count_steps(blocks) <= rows;
    if ((whole || !slow) &&
        likelihood.explains(whole ? blocks : thin(cut(blocks, rows / 4), rows),
                            slow ? kSlowPasses : kFilterPasses) &&
        (whole || likelihood.explains(blocks, kSlowPasses))) {
      errors = {likelihood.information()};
      solution.theta = likelihood.hypothesis().theta;
      solution.delay = likelihood.hypothesis().delay;
    }
    if (!likelihood.residuals.times.empty()) residuals = std::move(likelihood.residuals);
  }
  if (!errors) errors = jackknife(fitter, shot, windows, simulated, kWeakPrior * precision);
  model.set_parameters(solution.theta);
  write_estimates(model, *errors, precision, prior.held, result);
  for (Index i = 0; i < solution.rival.size(); ++i) {
    double& error = result.estimates[i].standard_error;
    error = std::hypot(error, solution.rival[i] - solution.theta[i]);
  }
  task.bounds.warn(model, result.warnings);
  if (!exact) warn_of_residuals(residuals, task, result);
}

}  // namespace flexplore::detail
