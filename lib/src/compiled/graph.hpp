#pragma once

#include <cstdint>
#include <map>
#include <tuple>
#include <vector>

#include "compiled/sparsity.hpp"

namespace flexplore::detail {

// The primitives. Each has its value and derivatives in operators-inl.hpp. Flat ones have no
// derivative.
// clang-format off
#define FLEXPLORE_UNARY_OPERATORS(X) \
  X(Affine) X(Quotient) X(Square) X(Power) X(Sqrt) X(Root) X(Exp) X(Expm1) X(Log) X(Log1p) X(Log2) \
  X(Log10) X(Abs) X(Clamp) X(Saturate) X(Leaky) X(Sin) X(Cos) X(Tan) X(Asin) X(Acos) \
  X(Atan) X(Sinh) X(Cosh) X(Tanh) X(Sigmoid) X(Softplus) X(Erf)
#define FLEXPLORE_FLAT_UNARY_OPERATORS(X) \
  X(Detach) X(Sign) X(Floor) X(Trunc) X(Round) X(Lookup) X(CountBelow) X(CountUpTo)
#define FLEXPLORE_COMPARISONS(X) X(Greater) X(AtLeast) X(Equal) X(Unequal)
#define FLEXPLORE_BINARY_OPERATORS(X) \
  X(Add) X(Subtract) X(Multiply) X(Divide) X(Gate) X(Atan2) X(Pow) X(Max) X(Min) X(Fmod) \
  X(Remainder)

#define FLEXPLORE_LIST(name) name,
enum class Op : std::uint8_t {
  Constant, Input, Parameter, Dense,
  FLEXPLORE_UNARY_OPERATORS(FLEXPLORE_LIST)
  FLEXPLORE_FLAT_UNARY_OPERATORS(FLEXPLORE_LIST)
  FLEXPLORE_COMPARISONS(FLEXPLORE_LIST)
  FLEXPLORE_BINARY_OPERATORS(FLEXPLORE_LIST)
};
#undef FLEXPLORE_LIST
// clang-format on

constexpr bool is_binary(Op op) { return op >= Op::Greater; }
constexpr bool is_unary(Op op) { return op > Op::Dense && !is_binary(op); }
constexpr bool is_flat(Op op) { return op >= Op::Detach && op < Op::Add; }
constexpr bool reads_table(Op op) { return op >= Op::Lookup && op <= Op::CountUpTo; }

/// One scalar of the forward pass at one point. Operands always come earlier in the graph.
struct Node {
  Op op = Op::Constant;
  /// The operands. For an input or a parameter, a is its index. For an output of a dense layer, a
  /// is the layer and b the output. An Affine that stands for a division has the constant divisor
  /// as b.
  int a = 0, b = 0;
  double p = 0, q = 0;  ///< a constant's value, or the operator's coefficients
  bool active = false;  ///< its derivative in theta may be non-zero
  bool mask = false;    ///< it is always 0 or 1
};

/// y[o] = bias[o] + the sum of W[o, i] x[i]. Offsets count through theta, then through the graph's
/// fixed weights.
struct Layer {
  std::vector<int> inputs;
  int outputs = 0;
  int weights = 0, output_stride = 0, input_stride = 0;
  int bias = -1;  ///< -1: none
  int first_output = 0;
};

/// A model's forward pass at one point, as scalars and dense layers. Slices, stacks and reshapes
/// leave no trace in it. Node 0 is the constant 0; the inputs and the parameters follow.
class Graph {
 public:
  Graph(int inputs, int parameters);

  [[nodiscard]] static int input(int index) { return 1 + index; }
  [[nodiscard]] int parameter(int index) const { return 1 + inputs_ + index; }
  int constant(double value);
  int unary(Op op, int a, double p = 0, double q = 0);
  int binary(Op op, int a, int b);
  /// An operator that reads a table of constant nodes.
  int consult(Op op, int a, const std::vector<int>& table);

  /// The forward pass fails wherever this mask is 0, as where PyTorch would throw.
  void require(int mask);
  /// Sets the outputs. They, and their derivatives, are NaN wherever the forward pass fails.
  void finish(const std::vector<int>& results);

  /// The product of a matrix (row-major nodes) and x, plus a bias if that is not empty. It stays
  /// one operation if the matrix is a block of parameters or of constants.
  std::vector<int> product(const std::vector<int>& matrix, const std::vector<int>& x,
                           const std::vector<int>& bias);

  [[nodiscard]] int input_count() const { return inputs_; }
  [[nodiscard]] int parameter_count() const { return parameters_; }
  [[nodiscard]] const std::vector<Node>& nodes() const { return nodes_; }
  [[nodiscard]] const std::vector<Layer>& layers() const { return layers_; }
  [[nodiscard]] const std::vector<double>& fixed_weights() const { return fixed_weights_; }
  [[nodiscard]] bool is_constant(int node) const { return nodes_[node].op == Op::Constant; }

  std::vector<int> outputs;

 private:
  int intern(const Node& node);
  int affine(int a, double scale, double shift);
  int quotient(int a, int divisor);
  bool place_weights(const std::vector<int>& matrix, Layer& layer);
  int place_bias(const std::vector<int>& bias);
  int store_fixed(const std::vector<int>& constants);

  int inputs_, parameters_;
  std::vector<Node> nodes_;
  std::vector<Layer> layers_;
  std::vector<double> fixed_weights_;
  std::map<std::tuple<Op, int, int, std::uint64_t, std::uint64_t>, int> known_;
  std::map<std::vector<int>, int> tables_;
  std::vector<int> conditions_;
};

/// Calls `visit` with each node that `node` reads, its trainable weights included.
template <class Visit>
void for_each_operand(const Graph& graph, const Node& node, const Visit& visit) {
  if (is_unary(node.op) || is_binary(node.op)) visit(node.a);
  if (is_binary(node.op)) visit(node.b);
  if (node.op != Op::Dense) return;
  const Layer& layer = graph.layers()[node.a];
  for (int i = 0; i < std::ssize(layer.inputs); ++i) {
    visit(layer.inputs[i]);
    if (layer.weights < graph.parameter_count()) {
      visit(graph.parameter(layer.weights + node.b * layer.output_stride + i * layer.input_stride));
    }
  }
  if (layer.bias >= 0 && layer.bias < graph.parameter_count()) {
    visit(graph.parameter(layer.bias + node.b));
  }
}

/// Which outputs of the graph depend on which parameters.
Sparsity find_sparsity(const Graph& graph);

}  // namespace flexplore::detail
