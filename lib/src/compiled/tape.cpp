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

}  // namespace

Tape::Tape(const Graph& graph) : parameters(graph.parameter_count()) {
  const auto& nodes = graph.nodes();
  const std::vector<bool> live = find_live(graph);
  std::vector<int> slot(nodes.size(), -1);
  for (const bool active : {false, true}) {
    first_active = slots;
    for (std::size_t i = 0; i < nodes.size(); ++i) {
      if (live[i] && nodes[i].active == active) slot[i] = slots++;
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
    if (node.active) active_program.push_back(next);
  }
  std::ranges::reverse(active_program);
  for (const int output : graph.outputs) outputs.push_back(slot[output]);
}

}  // namespace flexplore::detail
