// A Jacobian as a graph of its own, by vertex elimination (Griewank and Walther, Evaluating
// Derivatives, chapter 9). Each edge carries a slope. Removing a vertex joins each edge into it to
// each edge out of it, and in the end the edges lead straight from the variables to the outputs.

#include "compiled/jacobian.hpp"

#include <algorithm>
#include <map>
#include <numbers>
#include <set>
#include <stdexcept>

#include "compiled/scaled.hpp"

namespace flexplore::detail {
namespace {

/// Beyond this, the loops of a dense layer are faster than straight-line code.
constexpr std::size_t kMostWrittenWeights = 256;

/// The slopes of a node in its operands, as operators-inl.hpp has them.
std::pair<Scaled, Scaled> slopes_of(Graph& graph, int index) {
  const Node node = graph.nodes()[index];
  const Scaled a(graph, node.a), y(graph, index);
  const Scaled b = is_binary(node.op) ? Scaled(graph, node.b) : Scaled();
  const auto of = [&](Op op, const Scaled& x, double p = 0) { return apply(graph, op, x, p); };
  const auto both = [&](Op op, const Scaled& x, const Scaled& z) {
    return combine(graph, op, x, z);
  };
  const auto choice = [&](const Scaled& greater, const Scaled& smaller) {
    const Scaled share = both(Op::Greater, greater, smaller) + 0.5 * both(Op::Equal, a, b);
    return std::pair(share, 1 - share);
  };
  // There is no default, so the compiler names a primitive that is missing.
  // clang-format off
  switch (node.op) {
    case Op::Affine: return {node.p, 0};
    case Op::Quotient: return {1 / node.p, 0};
    case Op::Square: return {2 * a, 0};
    case Op::Power: return {node.p * of(Op::Power, a, node.p - 1), 0};
    case Op::Sqrt: return {0.5 / y, 0};
    case Op::Root: return {both(Op::Gate, both(Op::Unequal, a, 0), 0.5 / y), 0};
    case Op::Exp: return {y, 0};
    case Op::Expm1: return {y + 1, 0};
    case Op::Log: return {1 / a, 0};
    case Op::Log1p: return {1 / (a + 1), 0};
    case Op::Log2: return {std::numbers::log2e / a, 0};
    case Op::Log10: return {std::numbers::log10e / a, 0};
    case Op::Abs: return {of(Op::Sign, a), 0};
    case Op::Clamp: return {both(Op::Equal, a, y), 0};
    case Op::Saturate: return {both(Op::Greater, a, node.p) * both(Op::Greater, node.q, a), 0};
    case Op::Leaky: return {node.p + (1 - node.p) * both(Op::Greater, a, 0), 0};
    case Op::Sin: return {of(Op::Cos, a), 0};
    case Op::Cos: return {-of(Op::Sin, a), 0};
    case Op::Tan: return {1 + y * y, 0};
    case Op::Asin: return {1 / of(Op::Sqrt, 1 - a * a), 0};
    case Op::Acos: return {-1 / of(Op::Sqrt, 1 - a * a), 0};
    case Op::Atan: return {1 / (1 + a * a), 0};
    case Op::Sinh: return {of(Op::Cosh, a), 0};
    case Op::Cosh: return {of(Op::Sinh, a), 0};
    case Op::Tanh: return {1 - y * y, 0};
    case Op::Sigmoid: return {y * (1 - y), 0};
    case Op::Softplus: return {of(Op::Sigmoid, a), 0};
    case Op::Erf: return {2 * std::numbers::inv_sqrtpi * of(Op::Exp, -a * a), 0};
    case Op::Add: return {1, 1};
    case Op::Subtract: return {1, -1};
    case Op::Multiply: return {b, a};
    case Op::Divide: return {1 / b, a.is_constant() ? -y * y / a : -y / b};
    case Op::Gate: return {0, a};
    case Op::Atan2: return {b / (a * a + b * b), -a / (a * a + b * b)};
    case Op::Pow: return {b * both(Op::Pow, a, b - 1), y * of(Op::Log, a + both(Op::Equal, a, 0))};
    case Op::Max: return choice(a, b);
    case Op::Min: return choice(b, a);
    case Op::Fmod: return {1, -of(Op::Trunc, both(Op::Divide, a, b))};
    case Op::Remainder: return {1, of(Op::Round, (y - a) / b)};
    case Op::Constant: case Op::Input: case Op::Parameter: case Op::Detach: case Op::Sign:
    case Op::Floor: case Op::Trunc: case Op::Round: case Op::Lookup: case Op::CountBelow:
    case Op::CountUpTo: case Op::Greater: case Op::AtLeast: case Op::Equal: case Op::Unequal:
      return {0, 0};
    case Op::Dense: break;
  }
  // clang-format on
  throw std::logic_error("only a graph of scalars can be differentiated");
}

class Elimination {
 public:
  /// The vertices are the graph's nodes, and then one for each output.
  Elimination(Graph& graph, int inputs, bool in_theta)
      : graph_(graph),
        nodes_(static_cast<int>(graph.nodes().size())),
        into_(nodes_ + graph.outputs.size()),
        out_of_(into_.size()),
        is_inner_(nodes_) {
    std::vector<bool> varies(nodes_);
    for (int i = 0; i < nodes_; ++i) {
      const Node node = graph.nodes()[i];
      const bool passes = node.op > Op::Dense && !is_flat(node.op);
      varies[i] = (node.op == Op::Input && node.a < inputs) ||
                  (node.op == Op::Parameter && in_theta) ||
                  (passes && (varies[node.a] || (is_binary(node.op) && varies[node.b])));
    }
    for (int k = 0; k < std::ssize(graph.outputs); ++k) {
      if (varies[graph.outputs[k]]) join(graph.outputs[k], nodes_ + k, 1);
    }
    for (int i = nodes_ - 1; i >= 0; --i) {
      const Node node = graph.nodes()[i];
      is_inner_[i] = node.op > Op::Dense && !out_of_[i].empty();
      if (!is_inner_[i]) continue;
      const auto [by_a, by_b] = slopes_of(graph, i);
      if (varies[node.a]) join(node.a, i, by_a);
      if (is_binary(node.op) && varies[node.b]) join(node.b, i, by_b);
    }
  }

  /// Any order gives the same slopes. Of those tried on arms, this takes the fewest products.
  void run() {
    // Slopes between nodes that depend on theta alone are computed once for all points.
    std::vector<bool> moves(into_.size(), true);
    for (int i = 0; i < nodes_; ++i) {
      const Node& node = graph_.nodes()[i];
      moves[i] = node.op == Op::Input;
      for_each_operand(graph_, node, [&](int operand) { moves[i] = moves[i] || moves[operand]; });
    }
    remove_if([&](int i) {
      return !moves[i] &&
             std::ranges::none_of(out_of_[i], [&](int to) -> bool { return moves[to]; });
    });
    // An output that is made from another takes no sweep of its own, if that one stays to the end.
    std::vector<bool> is_output(nodes_);
    for (const int output : graph_.outputs) is_output[output] = true;
    remove_if([&](int i) {
      const std::size_t in = into_[i].size(), out = out_of_[i].size();
      return !is_output[i] && in * out <= in + out;
    });
    for (int i = nodes_ - 1; i >= 0; --i) {
      if (is_inner_[i] && !is_output[i]) remove(i);
    }
    remove_if([](int /*vertex*/) { return true; });
  }

  /// The slopes of an output, by the node of each variable.
  [[nodiscard]] const std::map<int, Scaled>& slopes(int output) const {
    return into_[nodes_ + output];
  }

 private:
  void join(int from, int to, const Scaled& slope) {
    if (slope.is_zero()) return;
    into_[to][from] += slope;
    out_of_[from].insert(to);
  }

  template <class Test>
  void remove_if(const Test& test) {
    for (int i = 0; i < nodes_; ++i) {
      if (is_inner_[i] && test(i)) remove(i);
    }
  }

  void remove(int vertex) {
    for (const int to : out_of_[vertex]) {
      const Scaled onward = into_[to].extract(vertex).mapped();
      for (const auto& [from, slope] : into_[vertex]) join(from, to, onward * slope);
    }
    for (const auto& edge : into_[vertex]) out_of_[edge.first].erase(vertex);
    into_[vertex].clear();
    out_of_[vertex].clear();
    is_inner_[vertex] = false;
  }

  Graph& graph_;
  int nodes_;
  std::vector<std::map<int, Scaled>> into_;
  std::vector<std::set<int>> out_of_;
  std::vector<bool> is_inner_;  ///< it is yet to be removed
};

}  // namespace

std::optional<Graph> in_scalars(const Graph& graph) {
  std::size_t weights = 0;
  for (const Layer& layer : graph.layers()) weights += layer.inputs.size() * layer.outputs;
  if (weights > kMostWrittenWeights || std::ranges::any_of(graph.nodes(), reads_table, &Node::op))
    return std::nullopt;
  if (weights == 0) return graph;

  const int count = graph.parameter_count();
  Graph flat(graph.input_count(), count);
  const auto weight = [&](int at) {
    return at < count ? Scaled(flat, flat.parameter(at)) : graph.fixed_weights()[at - count];
  };
  std::vector<int> twins;
  for (const Node& node : graph.nodes()) {
    if (node.op == Op::Dense) {
      const Layer& layer = graph.layers()[node.a];
      Scaled sum = layer.bias < 0 ? 0 : weight(layer.bias + node.b);
      int at = layer.weights + node.b * layer.output_stride;
      for (const int input : layer.inputs) {
        sum += weight(at) * Scaled(flat, twins[input]);
        at += layer.input_stride;
      }
      twins.push_back(sum.node_in(flat));
    } else if (is_binary(node.op)) {
      twins.push_back(flat.binary(node.op, twins[node.a], twins[node.b]));
    } else if (is_unary(node.op)) {
      twins.push_back(flat.unary(node.op, twins[node.a], node.p, node.q));
    } else {
      twins.push_back(node.op == Op::Constant ? flat.constant(node.p)
                                              : static_cast<int>(twins.size()));
    }
  }
  for (const int output : graph.outputs) flat.outputs.push_back(twins[output]);
  return flat;
}

std::optional<JacobianGraph> jacobian_of(const Graph& graph, int inputs, bool in_theta) {
  JacobianGraph result{graph, {}};
  try {
    Elimination elimination(result.graph, inputs, in_theta);
    elimination.run();
    for (int k = 0; k < std::ssize(graph.outputs); ++k) {
      for (const auto& [index, slope] : elimination.slopes(k)) {
        const Node& variable = graph.nodes()[index];
        result.entries.push_back(
            {k, variable.a + (variable.op == Op::Input ? graph.parameter_count() : 0)});
        result.graph.outputs.push_back(slope.node_in(result.graph));
      }
    }
  } catch (const std::length_error&) {
    return std::nullopt;
  }
  return result;
}

}  // namespace flexplore::detail
