// What a checkpoint holds. A change to the order or meaning of any field, here or in a serialize
// function, needs a new Stream::kVersion, and a reader for the old one.

#include "checkpoint/stream.hpp"
#include "explorer_state.hpp"
#include "support/files.hpp"
#include "support/names.hpp"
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
  model.predict(points, rates);
  rates = (rates.array().abs() < 1e100).select(rates, 0);
  Matrix stored = rates;
  stream.numbers(stored);
  detail::require((stored - rates).norm() <= 1e-4 * rates.norm(),
                  "the checkpoint comes from another model: the same weights give other rates");
}

}  // namespace

void Explorer::State::serialize(Stream& stream) {
  stream.expect("model", describe(model));
  stream.expect("policy", detail::name_of(options.policy));
  stream.expect("learner", describe(options.learner));
  stream.expect("dt", fmt::format("{:.17g}", options.dt));
  stream.expect("smoothing", std::to_string(options.smoothing));
  stream.expect("kind of run", guard ? "with state bounds" : "without state bounds");
  stream.expect("Gram inverse", fmt::format("{} factors for {} dimensions",
                                            information.factors().size(), information.dimension()));
  serialize_model(model, stream);

  auto count = static_cast<std::uint64_t>(steps);
  stream.bits(count);
  detail::require(count >> 62U == 0, "the checkpoint's step count is out of range");
  steps = static_cast<std::int64_t>(count);
  stream.bits(generator.state_);
  stream.numbers(state);
  stream.numbers(input);
  limits.serialize(stream);
  filter.serialize(stream);
  recent.serialize(stream);
  information.serialize(stream);
  if (guard) guard->serialize(stream);
  training->serialize(stream);
  policy->serialize(stream);
}

std::string Explorer::checkpoint() const {
  Stream stream;
  state_->serialize(stream);
  return stream.finish();
}

void Explorer::restore(std::string_view checkpoint) {
  Stream stream(checkpoint);
  std::string before;
  try {
    before = this->checkpoint();
  } catch (const BadInput&) {
    // A state that has overflowed cannot be kept, and a good checkpoint is the way out of it.
  }
  try {
    state_->serialize(stream);
    stream.finish();
  } catch (...) {
    if (before.empty()) throw;
    Stream undo(before);
    state_->serialize(undo);
    throw;
  }
  state_->report = {};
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
