#include "compiled/tape.hpp"

#include <algorithm>

namespace flexplore::detail {
namespace {

/// The nodes that the outputs need. A layer is kept whole.
std::vector<bool> find_live(const Graph& graph) {
  const auto& nodes = graph.nodes();
  std::vector<bool> live(nodes.size());
  for (const int output : graph.outputs) live[output] = true;
  for (int i = static_cast<int>(nodes.size()) - 1; i >= 0; --i) {
    if (!live[i]) continue;
    const Node& node = nodes[i];
    if (is_unary(node.op) || is_binary(node.op)) live[node.a] = true;
    if (is_binary(node.op)) live[node.b] = true;
    if (node.op == Op::Dense) {
      const Layer& layer = graph.layers()[node.a];
      for (const int input : layer.inputs) live[input] = true;
      std::fill_n(live.begin() + layer.first_output, layer.outputs, true);
      i = layer.first_output;
    }
  }
  return live;
}

/// The nodes that depend on theta, or on one of the first `states` inputs.
std::vector<bool> find_active(const Graph& graph, int states) {
  const auto& nodes = graph.nodes();
  std::vector<bool> moved(nodes.size());
  std::vector<bool> active(nodes.size());
  for (std::size_t i = 0; i < nodes.size(); ++i) {
    const Node& node = nodes[i];
    if (node.op == Op::Input) {
      moved[i] = node.a < states;
    } else if (node.op == Op::Dense) {
      moved[i] = node.b > 0 ? moved[i - 1]
                            : std::ranges::any_of(graph.layers()[node.a].inputs,
                                                  [&](int input) -> bool { return moved[input]; });
    } else if (is_unary(node.op) || is_binary(node.op)) {
      moved[i] = moved[node.a] || (is_binary(node.op) && moved[node.b]);
    }
    active[i] = node.active || moved[i];
  }
  return active;
}

}  // namespace

Tape::Tape(const Graph& graph, int states) : parameters(graph.parameter_count()) {
  const auto& nodes = graph.nodes();
  const std::vector<bool> live = find_live(graph);
  const std::vector<bool> active = find_active(graph, states);
  std::vector<int> slot(nodes.size(), -1);
  for (const bool wanted : {false, true}) {
    first_active = slots;
    for (std::size_t i = 0; i < nodes.size(); ++i) {
      if (live[i] && active[i] == wanted) slot[i] = slots++;
    }
  }

  for (std::size_t i = 0; i < nodes.size(); ++i) {
    if (!live[i]) continue;
    const Node& node = nodes[i];
    Instruction next{.op = node.op, .out = slot[i], .a = node.a, .b = 0, .p = node.p, .q = node.q};
    if (node.op == Op::Constant) {
      constants.emplace_back(slot[i], node.p);
      continue;
    }
    if (node.op == Op::Input) {
      inputs.emplace_back(slot[i], node.a);
      continue;
    }
    if (node.op == Op::Dense) {
      if (node.b > 0) continue;
      next.a = static_cast<int>(layers.size());
      Layer& layer = layers.emplace_back(graph.layers()[node.a]);
      for (int& input : layer.inputs) input = slot[input];
      layer.first_output = slot[i];
      widest_layer = std::max({widest_layer, layer.outputs, static_cast<int>(layer.inputs.size())});
    } else if (node.op != Op::Parameter) {
      next.a = slot[node.a];
      next.b = is_binary(node.op) ? slot[node.b] : 0;
    }
    program.push_back(next);
    if (active[i]) active_program.push_back(next);
  }
  std::ranges::reverse(active_program);
  for (const int output : graph.outputs) outputs.push_back(slot[output]);
}

}  // namespace flexplore::detail
