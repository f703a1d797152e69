#pragma once

#include <cmath>

#include "compiled/graph.hpp"

namespace flexplore::detail {

/// A node with arithmetic, so that a formula can be written as a formula.
struct Scalar {
  Graph* graph;
  int node;

  [[nodiscard]] Scalar apply(Op op, double p = 0, double q = 0) const {
    return {graph, graph->unary(op, node, p, q)};
  }
  [[nodiscard]] Scalar apply(Op op, Scalar other) const {
    return {graph, graph->binary(op, node, other.node)};
  }
  [[nodiscard]] bool is_constant() const { return graph->is_constant(node); }
  [[nodiscard]] double value() const { return graph->nodes()[node].p; }
  [[nodiscard]] Scalar constant(double number) const { return {graph, graph->constant(number)}; }
};

inline Scalar operator+(Scalar a, Scalar b) { return a.apply(Op::Add, b); }
inline Scalar operator-(Scalar a, Scalar b) { return a.apply(Op::Subtract, b); }
inline Scalar operator*(Scalar a, Scalar b) { return a.apply(Op::Multiply, b); }
inline Scalar operator/(Scalar a, Scalar b) { return a.apply(Op::Divide, b); }
inline Scalar operator+(Scalar a, double b) { return a.apply(Op::Affine, 1, b); }
inline Scalar operator-(double a, Scalar b) { return b.apply(Op::Affine, -1, a); }
inline Scalar operator*(double a, Scalar b) { return b.apply(Op::Affine, a, 0); }
inline Scalar operator/(double a, Scalar b) { return b.constant(a) / b; }
inline Scalar operator/(Scalar a, double b) { return a / a.constant(b); }

// Masks: 1 where the comparison holds, and 0 elsewhere.
inline Scalar above(Scalar a, Scalar b) { return a.apply(Op::Greater, b); }
inline Scalar at_least(Scalar a, Scalar b) { return a.apply(Op::AtLeast, b); }
inline Scalar equal(Scalar a, Scalar b) { return a.apply(Op::Equal, b); }
inline Scalar nonzero(Scalar a) { return a.apply(Op::Unequal, a.constant(0)); }

inline Scalar where(Scalar mask, Scalar a, Scalar b) {
  return a.node == b.node ? a : mask.apply(Op::Gate, a) + (1 - mask).apply(Op::Gate, b);
}
inline Scalar larger(Scalar a, Scalar b) { return a.apply(Op::Max, b); }
inline Scalar smaller(Scalar a, Scalar b) { return a.apply(Op::Min, b); }
inline Scalar magnitude(Scalar a) { return a.apply(Op::Abs); }

inline Scalar power(Scalar base, double exponent) {
  if (exponent == 0) return base.constant(1);
  if (exponent == 1) return base;
  if (exponent == 0.5) return base.apply(Op::Sqrt);
  if (exponent != std::round(exponent) || std::abs(exponent) > 16) {
    return base.apply(Op::Power, exponent);
  }
  if (exponent < 0) return 1 / power(base, -exponent);
  const Scalar half = power(base, std::floor(exponent / 2));
  return std::fmod(exponent, 2) == 0 ? half * half : half * half * base;
}

inline Scalar power(Scalar base, Scalar exponent) {
  return exponent.is_constant() ? power(base, exponent.value()) : base.apply(Op::Pow, exponent);
}

}  // namespace flexplore::detail
