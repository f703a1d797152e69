#include "compiled/tape.hpp"

#include <algorithm>
#include <random>

namespace flexplore::detail {
namespace {

using Marks = std::vector<bool>;

/// Adds all that the marked nodes read, but stops at flat ones unless `through_flat` is set. A
/// layer is marked whole.
Marks with_operands(const Graph& graph, Marks marked, bool through_flat) {
  const auto& nodes = graph.nodes();
  for (int i = static_cast<int>(nodes.size()) - 1; i >= 0; --i) {
    const Node& node = nodes[i];
    if (!marked[i] || (is_flat(node.op) && !through_flat)) continue;
    if (is_unary(node.op) || is_binary(node.op)) marked[node.a] = true;
    if (is_binary(node.op)) marked[node.b] = true;
    if (node.op == Op::Dense) {
      const Layer& layer = graph.layers()[node.a];
      for (const int input : layer.inputs) marked[input] = true;
      std::fill_n(marked.begin() + layer.first_output, layer.outputs, true);
      i = layer.first_output;
    }
  }
  return marked;
}

/// The nodes that have a derivative in one of the first `inputs` inputs.
Marks find_moved(const Graph& graph, int inputs) {
  const auto& nodes = graph.nodes();
  Marks moved(nodes.size());
  for (std::size_t i = 0; i < nodes.size(); ++i) {
    const Node& node = nodes[i];
    if (node.op == Op::Input) {
      moved[i] = node.a < inputs;
    } else if (node.op == Op::Dense) {
      moved[i] = node.b > 0 ? moved[i - 1]
                            : std::ranges::any_of(graph.layers()[node.a].inputs,
                                                  [&](int input) -> bool { return moved[input]; });
    } else if ((is_unary(node.op) || is_binary(node.op)) && !is_flat(node.op)) {
      moved[i] = moved[node.a] || (is_binary(node.op) && moved[node.b]);
    }
  }
  return moved;
}

/// The nodes whose last bit may decide on which side of a jump a result lies.
Marks find_decisive(const Graph& graph, Marks live) {
  for (std::size_t i = 0; i < live.size(); ++i) {
    const Op op = graph.nodes()[i].op;
    live[i] =
        live[i] && ((is_flat(op) && op != Op::Detach) || op == Op::Fmod || op == Op::Remainder);
  }
  return with_operands(graph, std::move(live), true);
}

bool only_selects(Op op) {
  return op == Op::Clamp || op == Op::Saturate || op == Op::Max || op == Op::Min || op == Op::Gate;
}

}  // namespace

Tape::Tape(const Graph& graph, int states, const Rounding& rounding)
    : parameters(graph.parameter_count()) {
  const auto& nodes = graph.nodes();
  Marks ends(nodes.size());
  for (const int output : graph.outputs) ends[output] = true;
  const Marks live = with_operands(graph, ends, true);
  const Marks differentiated = with_operands(graph, ends, false);
  const Marks decisive = find_decisive(graph, live);
  const Marks moving = find_moved(graph, graph.input_count());
  Marks active = find_moved(graph, states);
  for (std::size_t i = 0; i < nodes.size(); ++i) {
    if (nodes[i].op != Op::Input) active[i] = differentiated[i] && (active[i] || nodes[i].active);
  }

  std::vector<int> slot(nodes.size(), -1);
  for (const bool wanted : {false, true}) {
    first_active = slots;
    for (std::size_t i = 0; i < nodes.size(); ++i) {
      if (live[i] && active[i] == wanted) slot[i] = slots++;
    }
  }

  std::mt19937 random(rounding.seed);
  const auto round_off = [&](std::size_t i) {
    if (rounding.share == 0 || !(moving[i] || nodes[i].active) || only_selects(nodes[i].op)) return;
    const double change = 2.0 * random() / std::mt19937::max() - 1;
    program.push_back({Op::Affine, slot[i], slot[i], 0, 1 + change * rounding.share,
                       nodes[i].op == Op::Exp ? rounding.underflow : 0});
  };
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
    }
    if (node.op == Op::Input || (node.op == Op::Dense && node.b > 0)) {
      round_off(i);
      continue;
    }
    if (node.op == Op::Dense) {
      next.a = static_cast<int>(layers.size());
      Layer& layer = layers.emplace_back(graph.layers()[node.a]);
      for (int& input : layer.inputs) input = slot[input];
      layer.first_output = slot[i];
      widest_layer = std::max({widest_layer, layer.outputs, static_cast<int>(layer.inputs.size())});
    } else if (node.op != Op::Parameter) {
      next.a = slot[node.a];
      next.b = is_binary(node.op) ? slot[node.b] : 0;
    }
    if (node.op == Op::Affine && node.b > 0 && decisive[i]) {
      next.op = Op::Quotient;
      next.p = nodes[node.b].p;
    }
    program.push_back(next);
    round_off(i);
    if (moving[i] && differentiated[i]) moving_program.push_back(next);
    if (active[i]) active_program.push_back(next);
  }
  std::ranges::reverse(active_program);
  for (const int output : graph.outputs) outputs.push_back(slot[output]);
  pair_twins();
  plan_adjoints();
}

void Tape::pair_twins() {
  std::vector<int> sine(slots, -1);
  std::vector<int> cosine(slots, -1);
  for (const Instruction& in : program) {
    if (in.op == Op::Sin) sine[in.a] = in.out;
    if (in.op == Op::Cos) cosine[in.a] = in.out;
  }
  for (auto* part : {&active_program, &moving_program}) {
    for (Instruction& in : *part) {
      if (in.op == Op::Sin) in.twin = cosine[in.a];
      if (in.op == Op::Cos) in.twin = sine[in.a];
    }
  }
}

/// Seeds and dense layers always add to what is there.
void Tape::plan_adjoints() {
  Marks reached(slots);
  Marks overwritten(slots);
  for (const int output : outputs) reached[output] = true;
  const auto reach = [&](int slot) {
    if (reached[slot]) return slot;
    reached[slot] = overwritten[slot] = true;
    return blank();
  };
  for (Instruction& in : active_program) {
    if (in.op == Op::Dense) {
      for (const int input : layers[in.a].inputs) reached[input] = true;
    }
    if (is_unary(in.op) || is_binary(in.op)) in.old_a = reach(in.a);
    if (is_binary(in.op)) in.old_b = reach(in.b);
  }
  for (int slot = first_active; slot < slots; ++slot) {
    if (overwritten[slot]) continue;
    if (cleared.empty() || cleared.back().second != slot) cleared.emplace_back(slot, slot);
    ++cleared.back().second;
  }
}

}  // namespace flexplore::detail
