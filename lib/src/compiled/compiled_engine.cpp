// Lays points, directions and seeds out along the lanes, and runs the sweeps of a tape.

#include <algorithm>
#include <cstring>

#include "compiled/compiled_pass.hpp"
#include "compiled/derivatives.hpp"
#include "compiled/linearizers.hpp"
#include "compiled/machine/program.hpp"
#include "compiled/workspace.hpp"
#include "support/memory.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

class CompiledEngine final : public Derivatives {
 public:
  CompiledEngine(const Graph& graph, Tape tape, const Sparsity& sparsity, std::size_t lanes,
                 int settings = 0)
      : tape_(std::move(tape)),
        state_tape_(graph, graph.input_count()),
        weights_(tape_.parameters + graph.fixed_weights().size()),
        batch_(tape_, lanes, false, weights_.data()),
        point_(tape_, kLaneBlock, true, weights_.data()),
        loaded_(graph.input_count()),
        seeds_(sparsity.width),
        scalars_(machine::Program::suited(graph)),
        variables_(graph.input_count() - settings) {
    std::ranges::copy(graph.fixed_weights(), weights_.begin() + tape_.parameters);
    for (const Sparsity::Block& block : sparsity.blocks) {
      for (std::size_t c = 0; c < block.outputs.size(); ++c) {
        seeds_[c].push_back(tape_.outputs[block.outputs[c]]);
      }
    }
  }

  CompiledEngine(const CompiledEngine& other)
      : tape_(other.tape_),
        state_tape_(other.state_tape_),
        weights_(other.weights_),
        batch_(tape_, other.batch_.lanes.stride, false, weights_.data()),
        point_(tape_, kLaneBlock, true, weights_.data()),
        loaded_(other.loaded_),
        seeds_(other.seeds_),
        scalars_(other.scalars_),
        variables_(other.variables_),
        program_(other.program_) {}
  CompiledEngine& operator=(const CompiledEngine&) = delete;

  std::unique_ptr<Derivatives> make_twin() override {
    return std::make_unique<CompiledEngine>(*this);
  }

  void set_parameters(VectorIn theta) override {
    std::copy_n(theta.data(), theta.size(), weights_.data());
    point_is_loaded_ = false;
    ++revision_;
  }

  void predict(MatrixIn points, MatrixOut rates) override {
    if (points.rows() == 1) {
      load_point(points.data(), points.outerStride());
      for (Index k = 0; k < rates.cols(); ++k) rates(0, k) = *output(point_, point_.lanes.value, k);
      return;
    }
    for (Index first = 0; first < points.rows(); first += batch_.capacity()) {
      const Index count = load_batch(points, first);
      for (Index k = 0; k < rates.cols(); ++k) {
        std::copy_n(output(batch_, batch_.lanes.value, k), count, &rates(first, k));
      }
    }
  }

  double loss_gradient(MatrixIn points, MatrixIn targets, VectorOut gradient,
                       VectorIn weights) override {
    const double scale = 1.0 / static_cast<double>(targets.size());
    const Lanes& lanes = batch_.lanes;
    double loss = 0;
    std::fill_n(gradient.data(), gradient.size(), 0);
    for (Index first = 0; first < points.rows(); first += batch_.capacity()) {
      const Index count = load_batch(points, first);
      batch_.clear(tape_, lanes.adjoint);
      for (Index k = 0; k < targets.cols(); ++k) {
        const auto error = Eigen::Map<const Vector>(output(batch_, lanes.value, k), count) -
                           targets.col(k).segment(first, count);
        const double square = weights[k] * weights[k];
        loss += square * error.squaredNorm();
        if (tape_.is_active(tape_.outputs[k])) {
          Eigen::Map<Vector>(output(batch_, lanes.adjoint, k), count) += 2 * scale * square * error;
        }
      }
      sweep_gradient(tape_, lanes, gradient.data());
    }
    return loss * scale;
  }

  void slopes(VectorIn z, MatrixIn directions, VectorOut rate, MatrixOut slopes) override {
    const Lanes& lanes = point_.lanes;
    load_point(z.data(), 1);
    for (Index k = 0; k < rate.size(); ++k) rate[k] = *output(point_, lanes.value, k);
    for (Index first = 0; first < directions.cols(); first += point_.capacity()) {
      const Index count = std::min(point_.capacity(), directions.cols() - first);
      load_directions(directions, first, count, 1);
      for (Index k = 0; k < rate.size(); ++k) {
        const double* tangent = output(point_, lanes.tangent, k);
        for (Index lane = 0; lane < count; ++lane) slopes(k, first + lane) = tangent[lane];
      }
    }
  }

  void features(MatrixIn points, MatrixOut features) override {
    const bool single = points.rows() == 1;
    Workspace& space = single ? point_ : batch_;
    if (single) load_point(points.data(), points.outerStride());
    for (Index first = 0; first < features.cols(); first += space.capacity()) {
      const Index count = std::min(space.capacity(), features.cols() - first);
      if (!single) load_repeated(points, first, count);
      seed(space, first, count);
      sweep_features(tape_, space.lanes, cleared(features, first, count));
    }
  }

  void feature_slopes(VectorIn z, MatrixIn directions, MatrixOut features) override {
    const Index pairs = directions.cols() * width();
    load_point(z.data(), 1);
    for (Index first = 0; first < pairs; first += point_.capacity()) {
      const Index count = std::min(point_.capacity(), pairs - first);
      load_directions(directions, first, count, width());
      seed(point_, first, count);
      point_.clear(tape_, point_.lanes.curvature);
      // The lanes of the first direction also give the features themselves.
      const Index plain = std::clamp<Index>(width() - first, 0, count);
      sweep_feature_slopes(tape_, point_.lanes, cleared(features, first, plain),
                           cleared(features, width() + first, count));
    }
  }

  std::unique_ptr<Pass> make_pass() override {
    return make_compiled_pass(state_tape_, weights_.data());
  }

  /// The machine code is made when it is first wanted, and is kept only if the interpreter agrees.
  std::unique_ptr<Linearizer> make_linearizer() override {
    const auto made = [&] { return program_->make_linearizer(weights_.data(), revision_); };
    if (const std::optional<Graph> graph = std::exchange(scalars_, std::nullopt)) {
      program_ = machine::Program::of(*graph, variables_);
      const LinearizerSizes sizes{graph->input_count(), variables_, tape_.parameters,
                                  static_cast<int>(tape_.outputs.size())};
      const auto reference =
          linearizer_of(make_compiled_pass(state_tape_, weights_.data(), true), sizes);
      if (program_ && !agree(*made(), *reference, sizes)) program_.reset();
    }
    return program_ ? made() : nullptr;
  }

 private:
  [[nodiscard]] Index width() const { return std::ssize(seeds_); }

  double* output(const Workspace& space, double* plane, Index k) const {
    return space.row(plane, tape_.outputs[k]);
  }

  static Columns cleared(MatrixOut& matrix, Index first, Index count) {
    for (Index i = 0; i < count; ++i) std::fill_n(&matrix(0, first + i), matrix.rows(), 0);
    return {&matrix(0, first), matrix.outerStride(), static_cast<std::size_t>(count)};
  }

  /// Evaluates one point in every lane, unless it is still there.
  void load_point(const double* z, Index stride) {
    bool same = point_is_loaded_;
    for (const auto& [slot, index] : tape_.inputs) {
      same = same && loaded_[index] == z[index * stride];
    }
    if (same) return;
    for (const auto& [slot, index] : tape_.inputs) {
      loaded_[index] = z[index * stride];
      std::fill_n(point_.row(point_.lanes.value, slot), kLaneBlock, loaded_[index]);
    }
    sweep_values(tape_, point_.lanes);
    point_is_loaded_ = true;
  }

  /// Evaluates the points from `first` on, one in each lane, and returns how many fitted.
  Index load_batch(MatrixIn points, Index first) {
    const Index count = std::min(batch_.capacity(), points.rows() - first);
    for (const auto& [slot, index] : tape_.inputs) {
      std::copy_n(points.col(index).data() + first, count, batch_.row(batch_.lanes.value, slot));
    }
    evaluate_batch(count);
    return count;
  }

  /// The same with each point in `width` lanes. `first` and `count` are in lanes.
  void load_repeated(MatrixIn points, Index first, Index count) {
    for (const auto& [slot, index] : tape_.inputs) {
      const double* from = points.col(index).data() + first / width();
      double* to = batch_.row(batch_.lanes.value, slot);
      for (Index lane = 0, copy = first % width(); lane < count; ++lane) {
        to[lane] = *from;
        if (++copy == width()) copy = 0, ++from;
      }
    }
    evaluate_batch(count);
  }

  void evaluate_batch(Index count) {
    // The padding repeats a real point, so that it is finite wherever the batch is.
    for (const auto& [slot, index] : tape_.inputs) {
      double* row = batch_.row(batch_.lanes.value, slot);
      std::fill(row + count, row + padded(count), row[0]);
    }
    batch_.lanes.count = count;
    sweep_values(tape_, batch_.lanes);
  }

  /// Carries directions through the loaded point, each in `repeats` lanes.
  void load_directions(MatrixIn directions, Index first, Index count, Index repeats) {
    for (Index lane = 0, column = first / repeats, copy = first % repeats; lane < count; ++lane) {
      for (const auto& [slot, index] : tape_.inputs) {
        point_.row(point_.lanes.tangent, slot)[lane] = directions(index, column);
      }
      if (++copy == repeats) copy = 0, ++column;
    }
    sweep_tangents(tape_, point_.lanes);
  }

  /// Gives lane i the outputs of feature column first + i.
  void seed(const Workspace& space, Index first, Index count) const {
    space.clear(tape_, space.lanes.adjoint);
    for (Index lane = 0, column = first % width(); lane < count; ++lane) {
      for (const int slot : seeds_[column]) space.row(space.lanes.adjoint, slot)[lane] += 1;
      if (++column == width()) column = 0;
    }
  }

  const Tape tape_;
  const Tape state_tape_;  ///< for passes: it also carries adjoints back to z
  std::vector<double> weights_;
  Workspace batch_, point_;
  std::vector<double> loaded_;
  bool point_is_loaded_ = false;
  std::vector<std::vector<int>> seeds_;  ///< the output slots of each feature column
  std::optional<Graph> scalars_;         ///< until machine code has been made of it
  int variables_;
  std::shared_ptr<const machine::Program> program_;
  std::uint64_t revision_ = 1;  ///< counts the changes of theta
};

}  // namespace

std::unique_ptr<Derivatives> make_compiled_engine(const Graph& graph, const Sparsity& sparsity,
                                                  int settings) {
  Tape tape(graph);
  const std::size_t lanes = batch_lanes(tape);
  require_memory("the compiled model", 8.0 * tape.slots * (2.0 * lanes + 4 * kLaneBlock));
  return std::make_unique<CompiledEngine>(graph, std::move(tape), sparsity, lanes, settings);
}

std::unique_ptr<Derivatives> make_rounding_engine(const Graph& graph, const Sparsity& sparsity,
                                                  const Rounding& rounding) {
  return std::make_unique<CompiledEngine>(graph, Tape(graph, 0, rounding), sparsity, kLaneBlock);
}

}  // namespace flexplore::detail
