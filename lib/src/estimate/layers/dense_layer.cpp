#include "estimate/layers/dense_layer.hpp"

#include <algorithm>

#include "estimate/layers/layer_kernels.hpp"
#include "model/state.hpp"

namespace flexplore::detail {
namespace {

/// The work of a layer's factors grows with the cube of its width.
constexpr int kWidestLayer = 2048;

/// For each node, how many operations and outputs read it.
std::vector<int> count_readers(const Graph& graph) {
  std::vector<int> readers(graph.nodes().size());
  for (const Node& node : graph.nodes())
    for_each_operand(graph, node, [&](int operand) { ++readers[operand]; });
  for (const int output : graph.outputs) ++readers[output];
  return readers;
}

bool is_differentiated(const Layer& layer, const Tape& tape) {
  return std::ranges::any_of(tape.active_program, [&](const Tape::Instruction& in) {
    return in.op == Op::Dense && tape.layers[in.a].weights == layer.weights;
  });
}

/// Whether its parameters are weights of one block that nothing else reads. A bias that is added
/// afterwards must be all that is done with the product.
bool stands_alone(const TrainedLayer& trained, const Graph& graph, const std::vector<int>& readers,
                  const std::vector<int>& block_of) {
  const Layer& layer = trained.layer;
  const bool has_bias = trained.biases[0] >= 0;
  if (std::max<int>(layer.outputs, std::ssize(layer.inputs)) > kWidestLayer) return false;
  if (!has_bias && layer.bias >= 0 && layer.bias < graph.parameter_count()) return false;
  for (int o = 0; o < layer.outputs; ++o) {
    if ((trained.biases[o] >= 0) != has_bias) return false;
    if (has_bias && layer.bias < 0 && readers[layer.first_output + o] != 1) return false;
    for (const int i : trained.parameters_of(o)) {
      if (readers[graph.parameter(i)] != 1) return false;
      if (block_of[i] < 0 || block_of[i] != block_of[layer.weights]) return false;
    }
  }
  return true;
}

bool is_joined_by_tanh(const DenseLayer& before, const DenseLayer& dense, const Graph& graph,
                       const std::vector<int>& readers) {
  if (before.outputs() != dense.inputs() || before.has_bias() != (before.layer.bias >= 0))
    return false;
  for (int i = 0; i < dense.inputs(); ++i) {
    const int input = dense.layer.inputs[i];
    const Node& node = graph.nodes()[input];
    if (node.op != Op::Tanh || node.a != before.layer.first_output + i || readers[node.a] != 1 ||
        readers[input] != dense.outputs())
      return false;
  }
  return true;
}

}  // namespace

DenseLayer::DenseLayer(const TrainedLayer& trained)
    : TrainedLayer(trained),
      centres(Vector::Zero(inputs())),
      gains(Vector::Ones(inputs())),
      sizes(Vector::Ones(outputs())) {}

void DenseLayer::to_standard(const double* theta, Floats& weights) const {
  kernel::to_standard(*this, theta, weights.reshape(outputs(), inputs() + 1));
}

void DenseLayer::add_raw(const Floats& weights, double* theta) const {
  kernel::add_raw(*this, weights, theta);
}

void DenseLayer::pull_back(const double* gradient, double factor, Floats& slopes) const {
  slopes.reshape(outputs(), inputs() + 1);
  for (int o = 0; o < outputs(); ++o) {
    float* const row = slopes.row(o);
    const double by_bias = has_bias() ? gradient[biases[o]] : 0, size = factor * sizes[o];
    for (int i = 0; i < inputs(); ++i)
      row[i] = bounded(size * gains[i] * (gradient[weight(o, i)] - centres[i] * by_bias));
    row[inputs()] = bounded(size * by_bias);
    std::fill(row + inputs() + 1, row + padded(inputs() + 1), 0);
  }
}

int Layering::widest() const {
  int most = 0;
  for (const DenseLayer& dense : layers)
    most = std::max({most, dense.inputs() + 1, dense.outputs()});
  return most;
}

Layering find_layering(const Model& model, const Sparsity& sparsity, int limit) {
  std::vector<int> block_of(model.parameter_count(), -1), left;
  for (const Sparsity::Block& block : sparsity.blocks) {
    for (const int i : block.parameters) {
      if (std::ssize(block.parameters) > limit && model.role(i) == Role::weight)
        block_of[i] = static_cast<int>(left.size());
    }
    left.push_back(static_cast<int>(block.parameters.size()));
  }
  if (std::ranges::max(block_of) < 0) return {};
  Recording recording = state_of(model).source->record();
  if (!recording.graph) return {};

  Layering found{std::move(*recording.graph)};
  const std::vector<int> readers = count_readers(found.graph);
  const Tape tape(found.graph);
  std::vector<bool> is_inside(block_of.size());
  for (const TrainedLayer& trained : trained_layers(found.graph)) {
    if (!is_differentiated(trained.layer, tape) ||
        !stands_alone(trained, found.graph, readers, block_of))
      continue;
    found.layers.emplace_back(trained).for_each_parameter([&](int i) {
      is_inside[i] = true;
      --left[block_of[i]];
    });
  }
  if (std::ranges::all_of(found.layers, &DenseLayer::last) || std::ranges::max(left) > limit)
    return {};
  for (std::size_t l = 1; l < found.layers.size(); ++l) {
    found.layers[l].follows_tanh =
        is_joined_by_tanh(found.layers[l - 1], found.layers[l], found.graph, readers);
  }
  for (int i = 0; i < std::ssize(is_inside); ++i) {
    if (!is_inside[i]) found.others.push_back(i);
  }
  return found;
}

}  // namespace flexplore::detail
