#include <algorithm>
#include <numeric>

#include "compiled/graph.hpp"

namespace flexplore::detail {
namespace {

/// Union-find over a graph's nodes.
class Groups {
 public:
  explicit Groups(std::size_t size) : parent_(size) {
    std::iota(parent_.begin(), parent_.end(), 0);
  }
  int find(int node) {
    while (parent_[node] != node) node = parent_[node] = parent_[parent_[node]];
    return node;
  }
  void join(int a, int b) { parent_[find(a)] = find(b); }

 private:
  std::vector<int> parent_;
};

/// If a block is one row of a matrix model, returns what determines its gradient: the layer, and
/// the factor on the row's output. Otherwise the layer is -1.
std::pair<int, double> matrix_row(const Graph& graph, const Sparsity::Block& block) {
  const auto& nodes = graph.nodes();
  if (block.outputs.size() != 1) return {-1, 0};
  const Node* node = &nodes[graph.outputs[block.outputs[0]]];
  double factor = 1;
  while (node->op != Op::Dense) {
    if (node->op == Op::Affine) {
      factor *= node->p;
      node = &nodes[node->a];
    } else if (node->op == Op::Add && nodes[node->a].active != nodes[node->b].active) {
      node = &nodes[nodes[node->a].active ? node->a : node->b];
    } else {
      return {-1, 0};
    }
  }
  const Layer& layer = graph.layers()[node->a];
  const bool fixed_features =
      std::ranges::none_of(layer.inputs, [&](int input) { return nodes[input].active; });
  return {fixed_features ? node->a : -1, factor};
}

}  // namespace

Sparsity find_sparsity(const Graph& graph) {
  const auto& nodes = graph.nodes();
  Groups groups(nodes.size());
  std::vector<bool> reached(nodes.size());
  for (const int output : graph.outputs) reached[output] = nodes[output].active;
  for (int i = static_cast<int>(nodes.size()) - 1; i >= 0; --i) {
    if (!reached[i]) continue;
    for_each_operand(graph, nodes[i], [&](int operand) {
      if (!nodes[operand].active) return;
      reached[operand] = true;
      groups.join(operand, i);
    });
  }

  Sparsity sparsity;
  std::map<int, std::size_t> block_of;
  for (int k = 0; k < std::ssize(graph.outputs); ++k) {
    if (!reached[graph.outputs[k]]) continue;
    const auto [entry, added] =
        block_of.try_emplace(groups.find(graph.outputs[k]), block_of.size());
    if (added) sparsity.blocks.emplace_back();
    std::vector<int>& outputs = sparsity.blocks[entry->second].outputs;
    outputs.push_back(k);
    sparsity.width = std::max(sparsity.width, static_cast<int>(outputs.size()));
  }
  for (int i = 0; i < graph.parameter_count(); ++i) {
    const int node = graph.parameter(i);
    if (reached[node]) sparsity.blocks[block_of.at(groups.find(node))].parameters.push_back(i);
  }

  std::map<std::pair<int, double>, int> first_with;
  for (int b = 0; b < std::ssize(sparsity.blocks); ++b) {
    const auto row = matrix_row(graph, sparsity.blocks[b]);
    if (row.first < 0) continue;
    const auto [entry, added] = first_with.try_emplace(row, b);
    if (!added) sparsity.blocks[b].same_as = entry->second;
  }
  return sparsity;
}

Sparsity full_sparsity(int outputs, int parameters) {
  Sparsity::Block block{.parameters = std::vector<int>(parameters),
                        .outputs = std::vector<int>(outputs)};
  std::iota(block.parameters.begin(), block.parameters.end(), 0);
  std::iota(block.outputs.begin(), block.outputs.end(), 0);
  return {.blocks = {block}, .width = outputs};
}

}  // namespace flexplore::detail
