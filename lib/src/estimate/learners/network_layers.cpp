#include "estimate/learners/network_layers.hpp"

#include <algorithm>
#include <utility>

namespace flexplore::detail {
namespace {

std::vector<int> operands_of_node(const Graph& graph, const Node& node) {
  if (node.op == Op::Dense) return graph.layers()[node.a].inputs;
  if (is_binary(node.op)) return {node.a, node.b};
  if (is_unary(node.op)) return {node.a};
  return {};
}

/// For each node, the place in theta of a parameter that is added to it, or -1.
std::vector<int> added_parameters(const Graph& graph) {
  const std::vector<Node>& nodes = graph.nodes();
  std::vector<int> added(nodes.size(), -1);
  for (const Node& node : nodes) {
    if (node.op != Op::Add) continue;
    if (nodes[node.b].op == Op::Parameter) added[node.a] = nodes[node.b].a;
    if (nodes[node.a].op == Op::Parameter) added[node.b] = nodes[node.a].a;
  }
  return added;
}

}  // namespace

std::vector<int> TrainedLayer::parameters_of(int output) const {
  std::vector<int> places;
  for (int i = 0; i < std::ssize(layer.inputs); ++i) places.push_back(weight(output, i));
  if (biases[output] >= 0) places.push_back(biases[output]);
  return places;
}

std::vector<TrainedLayer> trained_layers(const Graph& graph) {
  const std::vector<Node>& nodes = graph.nodes();
  const int n = graph.parameter_count();
  const auto is_trained = [&](const Node& node) {
    return node.op == Op::Dense && graph.layers()[node.a].weights < n;
  };
  std::vector<bool> after_layer(nodes.size()), before_layer(nodes.size());
  for (std::size_t i = 0; i < nodes.size(); ++i) {
    after_layer[i] =
        is_trained(nodes[i]) || std::ranges::any_of(operands_of_node(graph, nodes[i]),
                                                    [&](int node) { return after_layer[node]; });
  }
  for (std::size_t i = nodes.size(); i-- > 0;) {
    if (!before_layer[i] && !is_trained(nodes[i])) continue;
    for (const int node : operands_of_node(graph, nodes[i])) before_layer[node] = true;
  }

  const std::vector<int> added = added_parameters(graph);
  std::vector<bool> taken(n);
  const auto take = [&](int place) {
    if (place < 0 || place >= n || taken[place]) return false;
    taken[place] = true;
    return true;
  };
  std::vector<TrainedLayer> found;
  for (const Layer& layer : graph.layers()) {
    if (!take(layer.weights)) continue;
    TrainedLayer trained{layer, {}, {}};
    for (int o = 0; o < layer.outputs; ++o) {
      const int node = layer.first_output + o;
      const int bias = layer.bias >= 0 ? layer.bias + o : added[node];
      trained.biases.push_back(take(bias) ? bias : -1);
      trained.last = trained.last && !before_layer[node];
    }
    for (int i = 0; i < std::ssize(layer.inputs); ++i) {
      if (!after_layer[layer.inputs[i]]) trained.features.push_back(i);
    }
    found.push_back(std::move(trained));
  }
  return found;
}

}  // namespace flexplore::detail
