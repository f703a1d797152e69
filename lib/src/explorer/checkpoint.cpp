// What a checkpoint holds. A change to the order or meaning of any field, here or in a serialize
// function, needs a new Stream::kVersion, and Archive::version then tells the readers apart.
// Version 2 added the timing, sensors, the inputs on their way, the nominal input, and what the
// observer and the store await. Version 3 added a lost sample, the default's plan, the end stops,
// the escape, the records of progress and of stillness, the samples of whole states, the filter's
// loads, the inputs' levels, the safety filter in place of the state guard, the goal, and all that
// belongs to the layers of a large network.

#include <fmt/format.h>
#include <fmt/ranges.h>

#include "explorer/exploration.hpp"
#include "explorer/stream.hpp"
#include "support/files.hpp"
#include "support/names.hpp"
#include "support/option_table.hpp"
#include "support/require.hpp"

namespace flexplore {
namespace {

using detail::Stream;

constexpr std::uintmax_t kLargestCheckpoint = std::uintmax_t{8} << 30U;

std::string describe(const Model& model) {
  std::string names;
  for (int i = 0; i < model.parameter_count(); i += 1 + model.parameter_count() / 256) {
    names += model.parameter_name(i);
  }
  return fmt::format("{} states, {} inputs and {} parameters (names {:08x})", model.states(),
                     model.inputs(), model.parameter_count(), detail::crc32(names));
}

std::string describe(const LearnerChoice& choice) {
  std::string text = detail::name_of(choice);
  if (const auto* adam = std::get_if<learner::Adam>(&choice)) {
    text += fmt::format(" with a batch of {}", adam->batch);
  } else if (const auto* gauss_newton = std::get_if<learner::GaussNewton>(&choice)) {
    text += fmt::format(" with a capacity of {}", gauss_newton->capacity);
  }
  return text;
}

/// The weights, and what the model computes from them. The second tells apart two models that
/// have the same parameters but another forward pass.
void serialize_model(Model& model, Stream& stream) {
  Vector theta = model.parameters();
  stream.numbers(theta);
  if (stream.reading()) model.set_parameters(theta);

  Generator generator(0);
  const Matrix points = Matrix::NullaryExpr(4, model.states() + model.inputs(),
                                            [&] { return generator.uniform(0.1, 0.9); });
  Matrix rates(points.rows(), model.states());
  detail::Dynamics(model, Integrator::euler, 1).predict(points, rates);
  rates = (rates.array().abs() < 1e100).select(rates, 0);
  Matrix stored = rates;
  stream.numbers(stored);
  detail::require((stored - rates).norm() <= 1e-4 * rates.norm(),
                  "the checkpoint comes from another model: the same weights give other rates");
}

std::string describe(const Delay& delay) {
  return delay.estimated ? "auto" : fmt::format("{}", delay.steps);
}

/// These come first, as they decide the size of the rest. Version 1 knew only Euler without delay.
void serialize_timing(Integrator& integrator, Delay& delay, Stream& stream) {
  if (stream.version() < 2) return;
  int index = static_cast<int>(integrator);
  int estimated = delay.estimated ? 1 : 0;
  double steps = delay.estimated ? 0 : delay.steps;
  stream.integer(index, 0, static_cast<int>(detail::kIntegratorNames.size()) - 1);
  stream.integer(estimated, 0, 1);
  stream.number(steps);
  integrator = static_cast<Integrator>(index);
  delay = estimated != 0 ? kAutoDelay : Delay(steps);
}

/// The options, with the checkpoint's timing.
Options resumed(Options options, Stream& stream) {
  Integrator integrator = Integrator::euler;
  Delay delay;
  serialize_timing(integrator, delay, stream);
  detail::require(options.integrator.value_or(integrator) == integrator,
                  "the checkpoint comes from another integrator: {}, not {}",
                  detail::name_of(integrator),
                  detail::name_of(options.integrator.value_or(integrator)));
  const std::string wanted = describe(options.delay.value_or(delay));
  detail::require(wanted == describe(delay), "the checkpoint comes from another delay: {}, not {}",
                  describe(delay), wanted);
  options.integrator = integrator;
  options.delay = delay;
  return options;
}

/// A user's policy and learner serve the old run and the new one alike.
void serialize_own_parts(const Options& options, Archive& archive) {
  if (const auto* own = std::get_if<std::shared_ptr<Learner>>(&options.learner))
    (*own)->serialize(archive);
  if (const auto* own = std::get_if<std::shared_ptr<Policy>>(&options.policy))
    (*own)->serialize(archive);
}

}  // namespace

void detail::skip_state_guard(const Limits& limits, const Model& model, Stream& stream) {
  const auto skip = [&](Eigen::Index size) {
    Vector values(size);
    stream.numbers(values);
  };
  skip(model.states());
  if (stream.version() == 2) {
    double risk = 0;
    int rises = 0;
    skip(4 * model.states());
    stream.number(risk);
    stream.integer(rises, 0, 4);
  }
  skip(model.states());
  skip(model.inputs() * limits.state_horizon);
}

void detail::Exploration::serialize(Stream& stream) {
  stream.expect("model", describe(model));
  const std::string sensors = !has_sensors ? "none"
                              : options.measured.empty()
                                  ? "observe"
                                  : fmt::format("measured {}", fmt::join(options.measured, ","));
  require(stream.version() >= 2 || !has_sensors, "the checkpoint comes from a run without sensors");
  if (stream.version() >= 2) stream.expect("set of sensors", sensors);
  stream.expect("policy", detail::name_of(options.policy));
  stream.expect("learner", describe(options.learner));
  stream.expect("dt", fmt::format("{:.17g}", options.dt));
  stream.expect("smoothing", std::to_string(options.smoothing));
  stream.expect("kind of run", began_with_bounds ? "with state bounds" : "without state bounds");
  std::optional<GramInverse> older_information;
  if (survey && stream.version() < 3)
    older_information = make_information(options, planned, nullptr);
  const GramInverse& stored = older_information ? *older_information : information;
  stream.expect("Gram inverse", fmt::format("{} factors for {} dimensions", stored.factors().size(),
                                            stored.dimension()));
  serialize_model(model, stream);

  auto count = static_cast<std::uint64_t>(steps);
  stream.bits(count);
  detail::require(count >> 62U == 0, "the checkpoint's step count is out of range");
  steps = static_cast<std::int64_t>(count);
  stream.bits(generator.state_);
  observer.serialize_state(stream);
  history.serialize(stream);
  observer.serialize(stream);
  recent.serialize(stream);
  if (older_information) {
    estimator->read_without_layers(stream, *older_information);
  } else {
    information.serialize(stream);
    if (survey) survey->serialize(stream);
    if (began_with_bounds && stream.version() < 3) skip_state_guard(options.limits, model, stream);
    estimator->serialize(stream);
  }
  policy->serialize(stream);
  delayed.serialize(stream);
  constexpr int kOlderInVersion2 = 48;
  Transitions older(kOlderInVersion2, model.states(), delayed.columns());
  if (stream.version() >= 2) {
    stream.numbers(first_theta);
    if (stream.version() == 2) {
      Vector merits(kOlderInVersion2);
      older.serialize(stream);
      stream.numbers(merits);
    }
    limits.serialize(stream);
    law.serialize(stream);
  }
  estimator->serialize_record(stream, older);
  if (stream.version() < 3) return;
  stream.integer(sample_lost, 0, 1);
  stops.serialize(stream);
  progress->serialize(stream);
  stillness->serialize(stream);
  auto* const planner = dynamic_cast<Planner*>(policy.get());
  stream.optional(planner != nullptr ? planner->shape() : "",
                  [&] { planner->serialize_work(stream); });
  stream.optional(layer_gain ? "layer gain" : "", [&] { layer_gain->serialize(stream); });
  if (holder) holder->serialize(stream);
  stream.optional(escape ? "escape" : "", [&] { escape->serialize(stream); });
  stream.optional(shapes ? "input shapes" : "", [&] { shapes->serialize(stream); });
  stream.optional(safety ? safety->shape() : "", [&] { safety->serialize(stream); });
  stream.optional(goal ? goal->shape() : "", [&] { goal->serialize(stream); });
}

std::string Explorer::checkpoint() const {
  Stream stream;
  Integrator used = integrator();
  Delay given = *state_->run->options.delay;
  serialize_timing(used, given, stream);
  state_->run->serialize(stream);
  return stream.finish();
}

// The checkpoint goes into a new run, so a refusal leaves the old one as it is, whatever it holds.
void Explorer::restore(std::string_view checkpoint) {
  State& s = *state_;
  Stream stream(checkpoint);
  const Vector theta = s.model.parameters();
  auto run = std::make_unique<detail::Exploration>(s.model, resumed(s.options, stream));
  run->began_with_bounds = s.run->began_with_bounds;
  Stream before = Stream::unchecked();
  serialize_own_parts(s.options, before);
  try {
    run->serialize(stream);
    stream.finish();
  } catch (...) {
    s.model.set_parameters(theta);
    before.rewind();
    serialize_own_parts(s.options, before);
    throw;
  }
  run->integrator_is_named = s.options.integrator.has_value();
  // The limits may have changed since the checkpoint.
  s.input = run->history.asked();
  run->limits.admit(s.input);
  run->history.continue_from(run->held_before = s.input);
  run->theta_before = theta;
  run->keep_bounds();
  run->share_timing();
  s.run = std::move(run);
  s.report = {};
}

void Explorer::set_state_bounds(std::vector<double> min, std::vector<double> max) {
  Limits& limits = state_->options.limits;
  const std::string saved = checkpoint();
  const auto swap = [&] {
    limits.state_min.swap(min);
    limits.state_max.swap(max);
  };
  swap();
  try {
    restore(saved);
  } catch (...) {
    swap();
    throw;
  }
}

void Explorer::save_checkpoint(const std::filesystem::path& file) const {
  detail::write_atomically(file, checkpoint());
}

void Explorer::load_checkpoint(const std::filesystem::path& file) {
  const std::string bytes = detail::read_file(file, kLargestCheckpoint);
  try {
    restore(bytes);
  } catch (const BadInput& error) {
    detail::refuse("{}: {}", file.string(), error.what());
  }
}

}  // namespace flexplore
