// Takes a module in, assigns the roles of its parameters, and chooses its engine.

#include "model/state.hpp"

#include <cmath>
#include <tuple>
#include <utility>

#include "model/differenced_engine.hpp"
#include "model/roles.hpp"
#include "model/verify.hpp"
#include "robot/robot.hpp"
#include "support/require.hpp"
#include "support/timing_note.hpp"

namespace flexplore::detail {

const ModelOptions& checked(const ModelOptions& options) {
  require_between("states", options.states, 1, 10'000);
  require_between("inputs", options.inputs, 0, 1'000);
  return options;
}

ModelState::ModelState(std::unique_ptr<Backend> module, const ModelOptions& options)
    : backend(std::move(module)),
      source(std::make_unique<Source>(*backend, ModuleMethod::forward, options)),
      observation(backend->observes()
                      ? std::make_unique<Source>(*backend, ModuleMethod::observe, options)
                      : nullptr),
      d(options.states),
      m(options.inputs),
      n(source->parameter_count()),
      theta(n),
      timing(read_timing_note(backend->note())),
      robot(backend->robot()),
      point(1, d + m) {
  source->read(theta);
  for (int i = 0; i < n; ++i) {
    require(std::isfinite(theta[i]), "the parameter {} is {}; it must be finite",
            source->parameter_name(i), theta[i]);
  }
  const Recording forward = source->record();
  const Recording observe = observation ? observation->record() : Recording{};
  roles = assign_roles(*source, forward, observe, options);
  least_sizes = find_least_sizes(*source, forward, roles);
  choose_engine(forward, options);
  if (robot) make_schemes();
  if (observation) choose_observation_engine(observe);
  require(options.engine != Engine::compiled || reason.empty(), "the model cannot be compiled: {}",
          reason);
  share_parameters();
  packed.resize(n, sparsity.width);
  has_fallen_back = options.engine == Engine::automatic && !reason.empty();
  if (!reason.empty()) cover_missing_derivatives();
}

ModelState::ModelState(const Model& inner, const ModelOptions& sizes, Vector parameters,
                       std::unique_ptr<Derivatives> rates, std::unique_ptr<Derivatives> readings,
                       std::vector<StepScheme> steps)
    : source(state_of(inner).source),
      observation(state_of(inner).observation),
      observation_engine(std::move(readings)),
      d(sizes.states),
      m(sizes.inputs),
      n(static_cast<int>(parameters.size())),
      theta(std::move(parameters)),
      roles(state_of(inner).roles),
      least_sizes(Vector::Constant(n, HUGE_VAL)),
      sparsity(full_sparsity(d, n)),
      engine(std::move(rates)),
      robot(state_of(inner).robot),
      schemes(std::move(steps)),
      reason(inner.engine_reason()) {
  roles.resize(n, Role::weight);
  least_sizes.head(inner.parameter_count()) = state_of(inner).least_sizes;
  share_parameters();
}

ModelState::ModelState(const Model& original)
    : d(original.states()),
      m(original.inputs()),
      n(original.parameter_count()),
      theta(original.parameters()) {
  const ModelState& other = state_of(original);
  source = std::make_shared<Source>(*other.source);
  engine = other.engine->make_twin();
  if (other.observation) {
    observation = std::make_shared<Source>(*other.observation);
    observation_engine = other.observation_engine->make_twin();
  }
  for (const StepScheme& scheme : other.schemes)
    schemes.push_back({scheme.engine->make_twin(), scheme.tableau, scheme.length});
  std::tie(roles, least_sizes, timing, sparsity, robot, point, packed) =
      std::tie(other.roles, other.least_sizes, other.timing, other.sparsity, other.robot,
               other.point, other.packed);
}

void ModelState::choose_engine(const Recording& recording, const ModelOptions& options) {
  branches = recording.branches;
  sparsity = recording.graph ? find_sparsity(*recording.graph) : full_sparsity(d, n);
  require(sparsity.width > 0,
          "no output of forward depends on a trainable parameter, so there is nothing to learn");
  engine = source->make_autograd_engine(sparsity);
  reason = options.engine == Engine::autograd ? "autograd was asked for" : recording.obstacle;
  if (!recording.graph || !reason.empty()) return;

  auto compiled = make_compiled_engine(*recording.graph, sparsity);
  // A robot's module runs that very graph.
  if (!robot) reason = find_disagreement({*compiled, *source, recording, sparsity}, true);
  if (reason.empty()) {
    engine = std::move(compiled);
  } else {
    // The recording is wrong, so nothing that came from it can be trusted.
    sparsity = full_sparsity(d, n);
    engine = source->make_autograd_engine(sparsity);
  }
}

void ModelState::choose_observation_engine(const Recording& recording) {
  branches = branches || recording.branches;
  const Sparsity dense = full_sparsity(observation->outputs(), n);
  observation_engine = observation->make_autograd_engine(dense);
  if (!reason.empty()) return;
  reason = recording.obstacle;
  if (reason.empty() && recording.graph) {
    auto compiled = make_compiled_engine(*recording.graph, dense);
    reason = find_disagreement({*compiled, *observation, recording, dense}, false);
    if (reason.empty()) observation_engine = std::move(compiled);
  }
  if (reason.empty()) return;
  reason = "in observe: " + reason;
  engine = source->make_autograd_engine(sparsity);
}

void ModelState::make_schemes() {
  const Mechanism& mechanism = robot->mechanism;
  const auto engine_of = [&](const Graph& graph) {
    return make_compiled_engine(graph, full_sparsity(d, n), 1);
  };
  schemes.push_back({engine_of(step_graph(*robot)),
                     mechanism.stepping == Stepping::rk4 ? Integrator::rk4 : Integrator::euler,
                     mechanism.timestep});
  schemes.push_back({engine_of(coarse_graph(*robot)), Integrator::euler, HUGE_VAL});
}

void ModelState::share_parameters() {
  ++revision;
  for (const StepScheme& scheme : schemes) scheme.engine->set_parameters(theta);
  engine->set_parameters(theta);
  if (observation_engine) observation_engine->set_parameters(theta);
}

/// Autograd finds out that an operator has no derivative only when it needs one. So every kind is
/// tried now, before a machine depends on it.
void ModelState::cover_missing_derivatives() {
  const auto failure_of = [&](const auto& call) {
    source->failure.clear();
    try {
      call();
    } catch (const std::exception&) {
      if (source->failure.empty()) throw;
    }
    return std::exchange(source->failure, {});
  };
  point = probe_points(1, d + m);
  Matrix rows = Matrix::Ones(4, d);
  Matrix gradients = Matrix::Zero(n, 2);

  std::string cause =
      failure_of([&] { engine->loss_gradient(point, rows.topRows(1), gradients.col(0), ones); });
  require(cause.empty(), "autograd cannot differentiate forward in its parameters: {}", cause);
  bool silent = false;
  cause = failure_of([&] {
    const auto pass = engine->make_pass();
    pass->evaluate(point, rows.topRows(1));
    pass->push(point, rows.topRows(1));
    Matrix expected(d, 2);
    engine->slopes(point.transpose(), point.transpose(), expected.col(0), expected.rightCols(1));
    silent = (rows.row(0).transpose() - expected.col(1)).norm() > 1e-3 * expected.norm();
    pass->pull_slopes(rows.row(0), rows.row(1), {rows.middleRows(2, 1), rows.middleRows(3, 1)},
                      {gradients.leftCols(1), gradients.rightCols(1)});
  });
  if (cause.empty() && silent) cause = "some backward pass cannot be differentiated again";
  if (cause.empty()) return;
  engine = make_differenced_engine(std::move(engine), sparsity.width, source->single_precision());
  reason += fmt::format("; derivatives in x and u come from finite differences, because {}", cause);
}

Derivatives& ModelState::current() {
  if (is_extension()) return *engine;
  if (backend->edited()) [[unlikely]] {
    source->read(theta);
    share_parameters();
  }
  if (const std::string* name = backend->edited_constant(); name != nullptr && reason.empty()) {
    refuse(
        "{} changed after the model was compiled; build a new Model, or ask for Engine::autograd",
        *name);
  }
  return *engine;
}

void check_engine_at(const Model& model, MatrixIn points, std::vector<std::string>& warnings) {
  ModelState& state = state_of(model);
  if (!state.reason.empty() || state.robot || state.is_extension() || points.rows() == 0) return;
  Derivatives& engine = state.current();
  const Recording recording = state.source->record();
  if (!recording.graph) return;
  const std::string found =
      find_disagreement_at({engine, *state.source, recording, state.sparsity}, points);
  if (found.empty()) return;
  warnings.push_back(fmt::format(
      "do not trust these results, and run again on the autograd engine: where the plant has been, "
      "{}",
      found));
}

}  // namespace flexplore::detail
