#include "compiled/machine/program.hpp"

#include <algorithm>

namespace flexplore::detail::machine {
namespace {

using Eigen::Index;

/// A kernel with its memory.
template <int Lanes>
class Runner {
 public:
  explicit Runner(const Kernel& kernel) : kernel_(kernel), memory_(kernel.first_memory) {}

  /// Runs the points from `first` on, and returns the rows of the outputs.
  const double* run(const double* theta, std::uint64_t revision, const MatrixIn& points,
                    Index first, Index count, MatrixOut& rates) {
    double* const memory = memory_.data();
    if (revision != revision_) [[unlikely]] {
      for (Index i = 0; i < kernel_.first_input; ++i)
        std::fill_n(memory + i * Lanes, Lanes, theta[i]);
      kernel_.prepare(memory);
      revision_ = revision;
    }
    double* to = memory + Index{kernel_.first_input} * Lanes;
    const double* from = points.data() + first;
    for (Index j = points.cols(), stride = points.outerStride(); j > 0; --j) {
      // Spare lanes repeat the last point.
      for (Index lane = 0; lane < Lanes; ++lane) *to++ = from[std::min(lane, count - 1)];
      from += stride;
    }
    kernel_.run(memory);
    const double* const outputs = to;
    for (Index k = 0; k < rates.cols(); ++k) {
      for (Index lane = 0; lane < Lanes && lane < count; ++lane)
        rates(first + lane, k) = outputs[k * Lanes + lane];
    }
    return outputs;
  }

 private:
  const Kernel& kernel_;
  Aligned memory_;
  std::uint64_t revision_ = 0;
};

class MachineLinearizer final : public Linearizer {
 public:
  MachineLinearizer(const Program& program, const double* theta, const std::uint64_t& revision)
      : theta_(theta),
        revision_(revision),
        entries_(program.entries),
        places_(entries_.size()),
        value_(*program.values[0]),
        slope_(*program.slopes[0]),
        values_(*program.values[1]),
        slopes_(*program.slopes[1]) {}

  void evaluate(MatrixIn points, MatrixOut rates) override {
    if (points.rows() == 1) return void(value_.run(theta_, revision_, points, 0, 1, rates));
    for (Index first = 0; first < points.rows(); first += kLanes)
      values_.run(theta_, revision_, points, first, std::min(kLanes, points.rows() - first), rates);
  }

  void linearize(MatrixIn points, MatrixOut rates, MatrixOut slopes) override {
    const Index d = rates.cols();
    if (slopes.outerStride() != stride_) [[unlikely]] {
      stride_ = slopes.outerStride();
      for (std::size_t e = 0; e < places_.size(); ++e)
        places_[e] = entries_[e].output * stride_ + entries_[e].variable;
    }
    for (Index first = 0; first < points.rows(); first += kLanes) {
      const Index count = std::min(kLanes, points.rows() - first);
      if (count == 1) {
        const double* found = slope_.run(theta_, revision_, points, first, 1, rates) + d;
        scatter<1>(found, &slopes(0, first * d));
        continue;
      }
      const double* found = slopes_.run(theta_, revision_, points, first, count, rates);
      for (Index lane = 0; lane < count; ++lane)
        scatter<kLanes>(found + d * kLanes + lane, &slopes(0, (first + lane) * d));
    }
  }

 private:
  static constexpr Index kLanes = Kernel::kVectorLanes;

  template <Index Lanes>
  void scatter(const double* from, double* to) const {
#pragma GCC unroll 4
    for (const Index place : places_) {
      to[place] = *from;
      from += Lanes;
    }
  }

  const double* theta_;
  const std::uint64_t& revision_;
  const std::vector<JacobianGraph::Entry>& entries_;
  std::vector<Index> places_;  ///< of the entries, in columns that lie `stride_` apart
  Index stride_ = 0;
  Runner<1> value_, slope_;
  Runner<kLanes> values_, slopes_;
};

}  // namespace

/// An integrator carries whole Jacobians on, at d (d + n) products for each output. The interpreter
/// takes a sweep for each, in which a node takes about as long as kProductsInNode of them.
std::optional<Graph> Program::suited(const Graph& graph) {
  constexpr std::size_t kProductsInNode = 8;
  if (!Kernel::is_available()) return std::nullopt;
  std::optional<Graph> scalars = in_scalars(graph);
  const std::size_t d = graph.outputs.size();
  if (scalars && d * (d + graph.parameter_count()) > kProductsInNode * scalars->nodes().size())
    scalars.reset();
  return scalars;
}

std::unique_ptr<Program> Program::of(const Graph& graph, int variables) {
  std::optional<JacobianGraph> jacobian = jacobian_of(graph, variables, true);
  if (!jacobian) return nullptr;
  auto program = std::make_unique<Program>();
  for (const int i : {0, 1}) {
    const int lanes = i == 0 ? 1 : Kernel::kVectorLanes;
    program->values.at(i) = Kernel::of(graph, lanes);
    program->slopes.at(i) = Kernel::of(jacobian->graph, lanes);
    if (!program->values.at(i) || !program->slopes.at(i)) return nullptr;
  }
  program->entries = std::move(jacobian->entries);
  return program;
}

std::unique_ptr<Linearizer> Program::make_linearizer(const double* theta,
                                                     const std::uint64_t& revision) const {
  return std::make_unique<MachineLinearizer>(*this, theta, revision);
}

}  // namespace flexplore::detail::machine
