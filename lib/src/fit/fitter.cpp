#include "fit/fitter.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "data/samples.hpp"
#include "estimate/experiment.hpp"
#include "estimate/posterior.hpp"
#include "estimate/prior.hpp"
#include "estimate/state_guess.hpp"
#include "model/roles.hpp"
#include "model/state.hpp"
#include "model/state_space.hpp"
#include "robot/robot.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

/// The shorter horizons only find a start for the next, so they get less work.
constexpr int kStageRatio = 4, kStageRows = 10000, kStageIterations = 20;
constexpr std::int64_t kRowsForValue = 300, kStageWindows = 8;
/// A step that gains less than this moves the parameters by a twentieth of their errors.
constexpr double kLeastChiSquare = 0.0025;
constexpr int kRoughRows = 3000, kRoughBlock = 1000;
/// RK4 stands in for the adaptive integrator while their steps differ by less than this share.
constexpr double kNearlyExact = 0.01;
constexpr int kProbedRows = 500;
/// Windows with estimated starts begin with this many readings for each state.
constexpr int kReadingsForState = 6;
/// They stop growing when a window has forgotten its start: longer ones show no more, and few long
/// windows cannot run side by side. They also stop when the model can no longer follow, as in
/// chaos.
constexpr double kForgotten = 0.01;
constexpr double kLostMisfit = 0.3, kLostRatio = 2.5;
/// Short windows may say little, so a physical constant is kept within about this many times
/// itself. Without that, errors with few sensors on the proving ground are 17% larger.
constexpr double kStageDeviation = 2;
/// Estimated starts follow Levenberg-Marquardt steps much better than those of L-BFGS.
constexpr int kDenseLimitWithStarts = 1000, kLargeRounds = 5;

/// Adds half the weighted squares of the values' distances from an origin.
class Decayed final : public LeastSquaresProblem {
 public:
  Decayed(LeastSquaresProblem& problem, Vector weights, Vector origin)
      : problem_(problem), weights_(std::move(weights)), origin_(std::move(origin)) {}

  double loss(VectorIn values) override {
    pull_ = weights_.cwiseProduct(values - origin_);
    return problem_.loss(values) + pull_.dot(values - origin_) / 2;
  }
  void gradient(Vector& gradient) override {
    problem_.gradient(gradient);
    gradient += pull_;
  }
  void normal_equations(Vector& gradient, Matrix& curvature) override {
    problem_.normal_equations(gradient, curvature);
    gradient += pull_;
    curvature.diagonal() += weights_;
  }

 private:
  LeastSquaresProblem& problem_;
  Vector weights_, origin_, pull_;
};

int shortest_horizon_of(const FitTask& task) {
  const auto readings = task.log.points().leftCols(task.sensors.size());
  const double for_row = static_cast<double>((!readings.array().isNaN()).count()) /
                         static_cast<double>(readings.rows());
  return static_cast<int>(std::clamp(kReadingsForState * task.model.states() / for_row, 8.0, 1e6));
}

int learned_of(const Model& model) {
  const auto network = StateSpace::of(model);
  return network ? network->offset(StateSpace::kOffset) : model.parameter_count();
}

}  // namespace

std::shared_ptr<const Trajectory> typical_states(const StateSpace& network, const Vector& theta) {
  const auto scale = [&](StateSpace::Part part) -> Vector {
    return network.part(theta, part).topRows(network.states());
  };
  return std::make_shared<Trajectory>(
      Trajectory{scale(StateSpace::kOffset), scale(StateSpace::kSpread)});
}

Fitter::Fitter(const FitTask& task, Windows blocks)
    : task_(&task),
      model_(task.model),
      blocks_(std::move(blocks)),
      iterations_(task.options.iterations),
      learned_(learned_of(model_)),
      shortest_horizon_(shortest_horizon_of(task)),
      start_(model_.parameters()),
      raw_units_(model_, task.log, task.sensors.measured(), task.angles),
      dynamics_(std::make_shared<decltype(dynamics_)::element_type>()) {
  if (const auto& robot = state_of(model_).robot; robot && iterations_ > 0 && !model_.timing())
    avoid_chatter(*robot, start_);
  task.bounds.clamp(start_);
}

Fitter Fitter::rough() const {
  Fitter other = *this;
  other.blocks_ = thin(task_->estimates_starts ? cut(blocks_, kRoughBlock) : blocks_, kRoughRows);
  other.iterations_ = std::min(iterations_, kStageIterations);
  other.rough_ = true;
  return other;
}

Solution Fitter::start(Integrator integrator, double delay) const {
  Solution solution{.integrator = integrator, .delay = delay, .theta = start_};
  if (task_->estimates_starts)
    solution.trajectory = std::make_shared<Trajectory>(first_guess(solution));
  return solution;
}

Solution Fitter::start_like(const Solution& timed) const {
  Solution solution = start(timed.integrator, timed.delay);
  solution.fresh = timed.fresh;
  return solution;
}

Dynamics Fitter::dynamics(const Solution& solution) const {
  std::optional<Dynamics>& kept = dynamics_->at(static_cast<std::size_t>(solution.integrator));
  // Rows with two inputs make the workspace at once, so that all copies share it.
  if (!kept) {
    kept = Dynamics(model_, solution.integrator, task_->period).with({.count = 2});
    kept->use_all_cores();
  }
  return kept->with(
      DelayLine::fixed(solution.delay).logged(task_->options.input_hold, solution.fresh));
}

Shooting::Setup Fitter::setup(const Solution& solution) const {
  Model(model_).set_parameters(solution.theta);
  return {.dynamics = dynamics(solution),
          .sensors = task_->sensors,
          .guess = solution.trajectory.get(),
          .learned = learned_,
          .noise = task_->options.noise};
}

Trajectory Fitter::first_guess(const Solution& solution) const {
  constexpr int kInputs = 16;
  Model(model_).set_parameters(solution.theta);
  const auto rows = task_->log.points();
  const int p = task_->sensors.size();
  Matrix inputs(model_.inputs(), kInputs);
  for (int i = 0; i < kInputs; ++i)
    inputs.col(i) = rows.row(i * rows.rows() / kInputs).tail(inputs.rows());
  const Vector reading = filled_readings(task_->log, blocks_[0].first, 0, rows.rows() - 1);
  Dynamics plain = dynamics(solution).with({});
  StateGuess state_guess(plain, task_->sensors, task_->options.start);
  state_guess.rehearse(reading, inputs);

  // A rehearsal may move far less than the log does.
  double ratio = 0;
  for (int j = 0; j < p; ++j) {
    const auto apart = rows.col(j).array() - reading[j];
    const double spread = std::sqrt(apart.isNaN().select(0, apart.square()).sum() /
                                    (1e-9 + (!apart.isNaN()).count()));
    ratio = std::fmax(ratio, spread / state_guess.output_spread[j]);
  }
  return {state_guess.guess, std::clamp(ratio, 1.0, 1e6) * state_guess.spread};
}

MinimizeOptions Fitter::limits(int horizon, int iterations, VectorIn values) const {
  const Eigen::Index learned = values.size();
  MinimizeOptions options{.iterations = iterations,
                          .sizes = physical_sizes(model_, start_).head(learned),
                          .progress = [this, horizon](double loss) {
                            if (task_->options.progress) task_->options.progress(horizon, loss);
                          }};
  // Weights never stop gaining a little, and 1% of the error is none that a user would miss.
  if (is_network(model_)) options.settled = 0.02;
  if (task_->estimates_starts) options.dense_limit = kDenseLimitWithStarts;
  if (task_->bounds.any()) {
    options.lowest = task_->bounds.low().head(learned);
    options.highest = task_->bounds.high().head(learned);
  }
  return options;
}

Windows Fitter::windows(int steps, double delay) const {
  Windows all = cut(blocks_, steps);
  if (rough_) return all;
  all = with_known_inputs(all, delay);
  require(!all.empty(), "the delay of {:.4g} rows is longer than every unbroken part of the log",
          delay);
  return all;
}

Trajectory Fitter::starts_from(const Shooting::Setup& setup, const Log& log, Windows windows,
                               int rows, VectorIn values) {
  constexpr int kIterations = 12;
  for (Window& head : windows) head.steps = std::clamp(rows - 1, 0, head.steps);
  Shooting heads(setup, log, std::move(windows));
  // The second call knows how far off the readings are, and so how much the typical state counts.
  heads.fit_starts(values, kIterations);
  heads.fit_starts(values, kIterations);
  return heads.trajectory();
}

Fitter::Staged Fitter::run(const Stage& stage, const Solution& from) const {
  const Windows all = windows(stage.horizon, from.delay);
  const auto rows = std::clamp<std::int64_t>(
      std::max<std::int64_t>(kRowsForValue * stage.learned, kStageWindows * stage.horizon),
      kRoughRows, kStageRows);
  const Windows used = stage.is_last ? all : thin(all, rows);
  Shooting::Setup how = setup(from);
  how.learned = stage.learned;
  Shooting problem(how, task_->log, used);
  Vector values = from.theta.head(stage.learned);
  problem.fit_starts(values);

  Staged result{from, 0, 0};
  MinimizeOptions options = limits(stage.horizon, stage.iterations, values);
  const bool starts = task_->estimates_starts;
  if (starts && stage.is_last) {
    options.tolerance = std::max(options.tolerance, kLeastChiSquare / problem.independent_errors());
  }
  const int rounds = starts && stage.learned > options.dense_limit ? kLargeRounds : 1;
  options.iterations = (options.iterations + rounds - 1) / rounds;
  for (int round = 0; round < rounds; ++round) {
    const double loss = round == 0 ? problem.loss(values) : problem.fit_starts(values);
    if (stage.deviations.size() == 0) {
      result.solution.converged = raw_units_.minimize(problem, values, options);
      continue;
    }
    // The prior has the weight that it has against so many independent errors of this size.
    const double weight = std::min(2 * loss, 1.0) / problem.independent_errors();
    Decayed decayed(problem, weight * stage.deviations.cwiseAbs2().cwiseInverse(), stage.origin);
    result.solution.converged = minimize(decayed, values, options);
  }
  result.loss = problem.fit_starts(values, 1);
  result.solution.theta.head(stage.learned) = values;
  result.solution.horizon = stage.horizon;
  if (!starts) return result;
  result.solution.trajectory = std::make_shared<Trajectory>(problem.trajectory());
  result.misfit = std::sqrt(2 * result.loss / task_->sensors.size());
  result.amplification = problem.amplification(1);
  result.next_amplification = problem.amplification(kStageRatio);
  return result;
}

int Fitter::longest_horizon() const {
  return task_->horizon.value_or(std::ranges::max(blocks_, {}, &Window::steps).steps);
}

Fitter::Staged Fitter::grow(Stage stage, const Solution& from) const {
  const int longest = longest_horizon();
  stage.horizon = std::min(stage.horizon, longest);
  Staged best = run(stage, from);
  const bool chooses = !task_->horizon;
  while (stage.horizon < longest) {
    if (chooses && best.amplification < kForgotten && best.misfit < kLostMisfit) break;
    // The last step may be a little longer, to reach the whole.
    stage.horizon =
        stage.horizon > longest / (kStageRatio + 2) ? longest : kStageRatio * stage.horizon;
    Staged longer = run(stage, best.solution);
    if (chooses && longer.misfit > std::max(kLostMisfit, kLostRatio * best.misfit)) break;
    best = std::move(longer);
  }
  return best;
}

bool Fitter::is_nearly_exact(const Solution& draft) const {
  Shooting probe(setup(draft), task_->log,
                 thin(windows(shortest_horizon_, draft.delay), kProbedRows));
  probe.fit_starts(draft.theta.head(learned_), 2);
  return probe.distance_to(dynamics(draft.under(Integrator::adaptive))) < kNearlyExact;
}

Solution Fitter::refit(const Windows& blocks, const Solution& fitted) const {
  Fitter other = *this;
  other.blocks_ = blocks;
  return other
      .run({.horizon = fitted.horizon,
            .is_last = true,
            .learned = learned_,
            .iterations = iterations_},
           fitted)
      .solution;
}

Uncertainty Fitter::uncertainty_of(const Solution& solution) const {
  if (learned_ > kMostFiltered) return {};
  Shooting problem(setup(solution), task_->log,
                   thin(windows(solution.horizon, solution.delay), kStageRows));
  const double loss = problem.fit_starts(solution.theta, 1);
  Vector gradient;
  Matrix curvature;
  problem.normal_equations(gradient, curvature);
  const Matrix information = curvature.selfadjointView<Eigen::Lower>();
  const Matrix covariance =
      Laplace(model_, problem.independent_errors() / (2 * loss + 1e-30) * information,
              Prior(model_, task_->bounds, 0, {}))
          .judged;
  if (!covariance.allFinite()) return {};
  return {{covariance.data(), covariance.data() + covariance.size()}};
}

Fitter::Stage Fitter::first_stage(const Vector& theta) const {
  Stage stage{.horizon = task_->estimates_starts ? shortest_horizon_ : 1,
              .learned = learned_,
              .iterations = std::min(iterations_, kStageIterations)};
  if (task_->estimates_starts && !is_network(model_)) {
    const Vector sizes = physical_sizes(model_, theta);
    stage.deviations = (sizes.array() > 1e-100).select(kStageDeviation * sizes, 1e100);
    stage.origin = theta;
  }
  return stage;
}

/// Long windows have many local minima, so the horizon grows in stages.
Solution Fitter::fit(const Solution& from) const {
  Solution result = from;
  if (const auto network = StateSpace::of(model_)) {
    require(!network->is_blank(from.theta),
            "the built-in network has learned nothing yet, so there is nothing to score");
    result.trajectory = typical_states(*network, from.theta);
    result.horizon = longest_horizon();
    return result;
  }
  if (iterations_ > 0 && is_network(model_)) {
    Shooting problem(setup(from), task_->log,
                     thin(windows(shortest_horizon_, from.delay), kRoughRows));
    result.theta = raw_units_.start(problem, from.theta);
  }
  Stage stage = first_stage(result.theta);
  if (task_->estimates_starts) {
    result = grow(stage, result).solution;
  } else {
    std::vector<int> horizons{task_->horizon.value_or(1)};
    while (horizons.back() > 1) horizons.push_back(std::max(1, horizons.back() / kStageRatio));
    for (; horizons.size() > 1; horizons.pop_back()) {
      stage.horizon = horizons.back();
      result = run(stage, result).solution;
    }
    result.horizon = horizons[0];
  }
  Stage last{
      .horizon = result.horizon, .is_last = true, .learned = learned_, .iterations = iterations_};
  if (state_of(model_).robot) {
    // A flat valley would lead far from the file, to where a force limit happens to fit the noise.
    Model model = model_;
    model.set_parameters(start_);
    last.deviations = Prior(model, task_->bounds, 0, {}).deviations;
    last.origin = start_;
  }
  return run(last, result).solution;
}

}  // namespace flexplore::detail
