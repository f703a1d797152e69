#pragma once

#include <cmath>
#include <utility>

#include "compiled/graph.hpp"

namespace flexplore::detail {

/// A constant, or a constant times a node. Formulas in it take no operation for a zero, a sign or a
/// factor that can wait. Unlike Scalar, it may round otherwise than the formula as it is written.
struct Scaled {
  Scaled(double number = 0) : factor(number) {}
  Scaled(Graph& owner, int index, double times = 1) : factor(times) {
    if (owner.is_constant(index)) {
      factor *= owner.nodes()[index].p;
    } else if (times != 0) {
      graph = &owner;
      node = index;
    }
  }

  [[nodiscard]] bool is_constant() const { return graph == nullptr; }
  [[nodiscard]] bool is_zero() const { return is_constant() && factor == 0; }
  /// The node that has its value.
  [[nodiscard]] int node_in(Graph& owner) const {
    return is_constant() ? owner.constant(factor) : owner.unary(Op::Affine, node, factor);
  }
  [[nodiscard]] Scaled times(double number) const {
    return is_constant() ? Scaled(factor * number) : Scaled(*graph, node, factor * number);
  }

  Graph* graph = nullptr;
  int node = 0;
  double factor;
};

inline Scaled operator-(const Scaled& a) { return a.times(-1); }

inline Scaled operator+(Scaled a, Scaled b) {
  if (a.node < b.node) std::swap(a, b);
  if (b.is_zero()) return a;
  if (a.is_constant()) return a.factor + b.factor;
  Graph& graph = *a.graph;
  if (b.is_constant()) return {graph, graph.unary(Op::Affine, a.node, a.factor, b.factor)};
  if (a.node == b.node) return {graph, a.node, a.factor + b.factor};
  if (a.factor == -b.factor) return {graph, graph.binary(Op::Subtract, a.node, b.node), a.factor};
  if (std::abs(b.factor) == 1 && a.factor != b.factor) std::swap(a, b);
  const int added = graph.unary(Op::Affine, b.node, b.factor / a.factor);
  return {graph, graph.binary(Op::Add, a.node, added), a.factor};
}

inline Scaled operator-(const Scaled& a, const Scaled& b) { return a + -b; }

inline Scaled operator*(Scaled a, Scaled b) {
  if (a.node < b.node) std::swap(a, b);
  if (b.is_constant()) return b.is_zero() ? b : a.times(b.factor);
  return {*a.graph, a.graph->binary(Op::Multiply, a.node, b.node), a.factor * b.factor};
}

/// Divisions by the same node share its reciprocal.
inline Scaled operator/(const Scaled& a, const Scaled& b) {
  if (b.is_constant()) return a.times(1 / b.factor);
  Graph& graph = *b.graph;
  return a * Scaled(graph, graph.binary(Op::Divide, graph.constant(1), b.node), 1 / b.factor);
}

inline Scaled& operator+=(Scaled& a, const Scaled& b) { return a = a + b; }
inline Scaled& operator-=(Scaled& a, const Scaled& b) { return a = a - b; }
inline Scaled& operator*=(Scaled& a, const Scaled& b) { return a = a * b; }

/// Any other operator.
inline Scaled apply(Graph& graph, Op op, const Scaled& a, double p = 0, double q = 0) {
  return {graph, graph.unary(op, a.node_in(graph), p, q)};
}
inline Scaled combine(Graph& graph, Op op, const Scaled& a, const Scaled& b) {
  const int first = a.node_in(graph);
  return {graph, graph.binary(op, first, b.node_in(graph))};
}

}  // namespace flexplore::detail
