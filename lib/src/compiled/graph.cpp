#include "compiled/graph.hpp"

#include <algorithm>
#include <bit>
#include <cmath>
#include <optional>
#include <stdexcept>

namespace flexplore::detail {
namespace {

constexpr std::size_t kMostScalars = 500'000;

/// The binary operators that rules need to be folded, on two constants.
std::optional<double> folded(Op op, double a, double b) {
  if (op == Op::Divide) return a / b;
  if (op == Op::Greater) return a > b;
  if (op == Op::AtLeast) return a >= b;
  if (op == Op::Equal) return a == b;
  if (op == Op::Unequal) return a != b;
  return std::nullopt;
}

}  // namespace

Graph::Graph(int inputs, int parameters) : inputs_(inputs), parameters_(parameters) {
  constant(0);
  for (int i = 0; i < inputs; ++i) nodes_.push_back({.op = Op::Input, .a = i});
  for (int i = 0; i < parameters; ++i) {
    nodes_.push_back({.op = Op::Parameter, .a = i, .active = true});
  }
}

int Graph::intern(const Node& node) {
  if (known_.size() > kMostScalars) {
    throw std::length_error("the forward pass has more than 500,000 scalar operations");
  }
  const auto [entry, added] =
      known_.try_emplace({node.op, node.a, node.b, std::bit_cast<std::uint64_t>(node.p),
                          std::bit_cast<std::uint64_t>(node.q)},
                         static_cast<int>(nodes_.size()));
  if (added) nodes_.push_back(node);
  return entry->second;
}

int Graph::constant(double value) {
  return intern({.p = value == 0 ? 0 : value, .mask = value == 0 || value == 1});
}

int Graph::affine(int a, double scale, double shift) {
  if (is_constant(a)) return constant(scale * nodes_[a].p + shift);
  if (scale == 0) return constant(shift);
  if (scale == 1 && shift == 0) return a;
  return intern({.op = Op::Affine,
                 .a = a,
                 .p = scale,
                 .q = shift,
                 .active = nodes_[a].active,
                 .mask = nodes_[a].mask && scale == -1 && shift == 1});
}

int Graph::quotient(int a, int divisor) {
  const double scale = 1 / nodes_[divisor].p;
  int exponent = 0;
  if (std::abs(std::frexp(scale, &exponent)) == 0.5) return affine(a, scale, 0);
  return intern({.op = Op::Affine, .a = a, .b = divisor, .p = scale, .active = nodes_[a].active});
}

int Graph::unary(Op op, int a, double p, double q) {
  const Node operand = nodes_[a];
  if (op == Op::Affine) return affine(a, p, q);
  if (is_constant(a)) {
    if (op == Op::Abs) return constant(std::abs(operand.p));
    if (op == Op::Trunc) return constant(std::trunc(operand.p));
    if (op == Op::Sqrt) return constant(std::sqrt(operand.p));
    if (op == Op::Detach) return a;
  }
  const bool whole =
      operand.mask || (is_flat(operand.op) && operand.op != Op::Detach && operand.op != Op::Lookup);
  if (op == Op::Trunc && whole) return a;
  return intern({.op = op, .a = a, .p = p, .q = q, .active = operand.active && !is_flat(op)});
}

int Graph::binary(Op op, int a, int b) {
  if (is_constant(a) && is_constant(b)) {
    if (const auto value = folded(op, nodes_[a].p, nodes_[b].p)) return constant(*value);
  }
  if (is_constant(b)) {
    const double value = nodes_[b].p;
    if (op == Op::Add) return affine(a, 1, value);
    if (op == Op::Subtract) return affine(a, 1, -value);
    if (op == Op::Multiply) return affine(a, value, 0);
    if (op == Op::Divide && std::isnormal(1 / value)) return quotient(a, b);
    if (op == Op::Gate && value == 0) return b;
    if (op == Op::Unequal && value == 0 && nodes_[a].mask) return a;
  }
  if (is_constant(a)) {
    const double value = nodes_[a].p;
    if (op == Op::Add) return affine(b, 1, value);
    if (op == Op::Subtract) return affine(b, -1, value);
    if (op == Op::Multiply) return affine(b, value, 0);
    if (op == Op::Gate) return value == 0 ? a : b;
  }
  if (op == Op::Multiply && a == b) return nodes_[a].mask ? a : unary(Op::Square, a);
  const bool keeps_masks = op == Op::Multiply || op == Op::Max || op == Op::Min;
  return intern({.op = op,
                 .a = a,
                 .b = b,
                 .active = (nodes_[a].active || nodes_[b].active) && !is_flat(op),
                 .mask = is_flat(op) || (keeps_masks && nodes_[a].mask && nodes_[b].mask)});
}

int Graph::consult(Op op, int a, const std::vector<int>& table) {
  const auto [entry, added] = tables_.try_emplace(table);
  if (added) entry->second = store_fixed(table);
  return unary(op, a, entry->second, static_cast<double>(table.size()));
}

void Graph::require(int mask) {
  if (mask != constant(1) && std::ranges::count(conditions_, mask) == 0)
    conditions_.push_back(mask);
}

void Graph::finish(const std::vector<int>& results) {
  int holds = constant(1);
  for (const int mask : conditions_) holds = binary(Op::Multiply, holds, mask);
  const int one_or_nan = binary(Op::Divide, holds, holds);
  outputs.clear();
  for (const int result : results) outputs.push_back(binary(Op::Multiply, result, one_or_nan));
}

int Graph::store_fixed(const std::vector<int>& constants) {
  const int offset = parameters_ + static_cast<int>(fixed_weights_.size());
  for (const int node : constants) fixed_weights_.push_back(nodes_[node].p);
  return offset;
}

bool Graph::place_weights(const std::vector<int>& matrix, Layer& layer) {
  const int columns = static_cast<int>(layer.inputs.size());
  if (std::ranges::all_of(matrix, [&](int node) { return is_constant(node); })) {
    // Zeros stay visible as scalars, where they reveal which outputs a parameter reaches.
    const auto zeros = static_cast<std::size_t>(std::ranges::count(matrix, 0));
    if (matrix.size() < 16 || 4 * zeros > matrix.size()) return false;
    layer.weights = store_fixed(matrix);
    layer.output_stride = columns;
    layer.input_stride = 1;
    return true;
  }
  layer.weights = nodes_[matrix[0]].a;
  layer.output_stride = layer.outputs > 1 ? matrix[columns] - matrix[0] : 0;
  layer.input_stride = columns > 1 ? matrix[1] - matrix[0] : 1;
  for (int o = 0; o < layer.outputs; ++o) {
    for (int i = 0; i < columns; ++i) {
      const int node = matrix[o * columns + i];
      if (nodes_[node].op != Op::Parameter ||
          node != matrix[0] + o * layer.output_stride + i * layer.input_stride) {
        return false;
      }
    }
  }
  return true;
}

int Graph::place_bias(const std::vector<int>& bias) {
  if (bias.empty()) return -1;
  if (std::ranges::all_of(bias, [&](int node) { return is_constant(node); })) {
    return store_fixed(bias);
  }
  for (int o = 0; o < std::ssize(bias); ++o) {
    if (nodes_[bias[o]].op != Op::Parameter || bias[o] != bias[0] + o) return -1;
  }
  return nodes_[bias[0]].a;
}

std::vector<int> Graph::product(const std::vector<int>& matrix, const std::vector<int>& x,
                                const std::vector<int>& bias) {
  const int columns = static_cast<int>(x.size());
  Layer layer{.inputs = x, .outputs = static_cast<int>(matrix.size()) / columns};
  std::vector<int> y(layer.outputs, 0);
  if (place_weights(matrix, layer)) {
    layer.bias = place_bias(bias);
    layer.first_output = static_cast<int>(nodes_.size());
    const bool active = layer.weights < parameters_ ||
                        (layer.bias >= 0 && layer.bias < parameters_) ||
                        std::ranges::any_of(x, [&](int node) { return nodes_[node].active; });
    for (int o = 0; o < layer.outputs; ++o) {
      y[o] = layer.first_output + o;
      nodes_.push_back(
          {.op = Op::Dense, .a = static_cast<int>(layers_.size()), .b = o, .active = active});
    }
    layers_.push_back(layer);
  } else {
    for (int o = 0; o < layer.outputs; ++o) {
      for (int i = 0; i < columns; ++i) {
        y[o] = binary(Op::Add, y[o], binary(Op::Multiply, matrix[o * columns + i], x[i]));
      }
    }
  }
  if (layer.bias < 0 && !bias.empty()) {
    for (int o = 0; o < layer.outputs; ++o) y[o] = binary(Op::Add, y[o], bias[o]);
  }
  return y;
}

}  // namespace flexplore::detail
