// A pass on the compiled engine: one point in each lane.

#include "compiled/compiled_pass.hpp"

#include "compiled/workspace.hpp"
#include "support/memory.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

class CompiledPass final : public Pass {
 public:
  CompiledPass(const Tape& tape, const double* weights, bool is_small)
      : tape_(tape),
        few_(tape, kLaneBlock, true, weights),
        some_(tape, is_small ? 0 : 3 * kLaneBlock, true, weights),
        many_(tape, is_small ? 0 : batch_lanes(tape), true, weights) {}

  [[nodiscard]] int capacity() const override {
    return static_cast<int>(std::max(few_.capacity(), many_.capacity()));
  }

  void evaluate(MatrixIn points, MatrixOut rates) override {
    space_ = points.rows() <= few_.capacity()    ? &few_
             : points.rows() <= some_.capacity() ? &some_
                                                 : &many_;
    lanes().count = points.rows();
    write_inputs(points, lanes().value);
    sweep_values(tape_, lanes());
    read_outputs(lanes().value, rates);
  }

  void push(MatrixIn directions, MatrixOut slopes) override {
    write_inputs(directions, lanes().tangent);
    sweep_tangents(tape_, lanes());
    read_outputs(lanes().tangent, slopes);
  }

  void pull(MatrixIn seeds, MatrixOut pulled, MatrixOut gradients) override {
    write_outputs(seeds, lanes().adjoint);
    if (gradients.cols() == 1) {
      sweep_gradient(tape_, lanes(), gradients.data());
    } else {
      sweep_features(tape_, lanes(), columns(gradients));
    }
    read_states(lanes().adjoint, pulled);
  }

  void pull_slopes(MatrixIn seeds, MatrixIn seed_slopes, Pair pulled, Pair gradients) override {
    write_outputs(seeds, lanes().adjoint);
    write_outputs(seed_slopes, lanes().curvature);
    sweep_feature_slopes(tape_, lanes(), columns(gradients.value), columns(gradients.slope));
    read_states(lanes().adjoint, pulled.value);
    read_states(lanes().curvature, pulled.slope);
  }

 private:
  Lanes& lanes() { return space_->lanes; }
  Eigen::Map<Vector> row(double* plane, int slot) {
    return {space_->row(plane, slot), static_cast<Index>(lanes().count)};
  }
  static Columns columns(MatrixOut& matrix) {
    return {matrix.data(), matrix.outerStride(), static_cast<std::size_t>(matrix.cols())};
  }

  void copy_lanes(const double* from, double* to) {
    const std::size_t count = lanes().count;
    // Most calls have one lane or a few, for which a call of memmove takes longer than a loop.
    if (count > kLaneBlock) return void(std::copy_n(from, count, to));
    for (std::size_t i = 0; i < kLaneBlock && i < count; ++i) to[i] = from[i];
  }

  void write_inputs(MatrixIn values, double* plane) {
    // The padding repeats a real point, so that it is finite wherever the batch is.
    const std::size_t last_block = padded(lanes().count) - kLaneBlock;
    for (const auto& [slot, index] : tape_.inputs) {
      double* to = space_->row(plane, slot);
      std::fill_n(to + last_block, kLaneBlock, values(0, index));
      copy_lanes(values.col(index).data(), to);
    }
  }
  void read_outputs(double* plane, MatrixOut& values) {
    for (Index k = 0; k < values.cols(); ++k) {
      copy_lanes(space_->row(plane, tape_.outputs[k]), &values(0, k));
    }
  }
  void write_outputs(MatrixIn values, double* plane) {
    space_->clear(tape_, plane);
    for (Index k = 0; k < values.cols(); ++k) {
      if (tape_.is_active(tape_.outputs[k])) row(plane, tape_.outputs[k]) += values.col(k);
    }
  }
  /// The tape's inputs are in rising order, and lack those that f does not read.
  void read_states(double* plane, MatrixOut& values) {
    auto input = tape_.inputs.begin();
    for (Index k = 0; k < values.cols(); ++k) {
      if (input != tape_.inputs.end() && input->second == k) {
        copy_lanes(space_->row(plane, input++->first), &values(0, k));
      } else {
        std::fill_n(&values(0, k), values.rows(), 0);
      }
    }
  }

  const Tape& tape_;
  Workspace few_, some_, many_;  ///< a sweep of few lanes is faster in little memory
  Workspace* space_ = &few_;
};

}  // namespace

std::unique_ptr<Pass> make_compiled_pass(const Tape& tape, const double* weights, bool is_small) {
  constexpr double kPlanes = 4;
  require_memory("the integrator", 8 * kPlanes * tape.slots * (batch_lanes(tape) + 4 * kLaneBlock));
  return std::make_unique<CompiledPass>(tape, weights, is_small);
}

}  // namespace flexplore::detail
