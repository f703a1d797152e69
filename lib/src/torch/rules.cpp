// What each ATen operator does to nodes. A new operator is one entry in the table at the end.

#include <map>
#include <numbers>

#include "compiled/scalar.hpp"
#include "torch/call.hpp"

namespace flexplore::detail {

c10::IValue Call::argument(std::string_view name) const {
  const auto& formal = handle.schema().arguments();
  for (std::size_t i = 0; i < formal.size(); ++i) {
    if (formal[i].name() == name) return arguments[i];
  }
  return {};
}

bool Call::has(std::string_view name) const {
  const c10::IValue value = argument(name);
  return value.isTensor() ? value.toTensor().defined() : !value.isNone();
}

double Call::number(std::string_view name, double otherwise) const {
  return has(name) ? argument(name).toScalar().toDouble() : otherwise;
}

Nodes Call::nodes(const c10::IValue& value) const {
  if (value.isTensor()) return nodes_of(value.toTensor());
  return at::full({}, graph.constant(value.toScalar().toDouble()), at::kLong);
}

namespace {

using Scalars = std::vector<Scalar>;

std::vector<int> to_list(const Nodes& nodes) {
  const Nodes flat = nodes.contiguous();
  const std::int64_t* first = flat.data_ptr<std::int64_t>();
  return {first, first + flat.numel()};
}

Nodes from_list(const std::vector<int>& list) {
  Nodes nodes = at::empty({std::ssize(list)}, at::kLong);
  std::copy(list.begin(), list.end(), nodes.data_ptr<std::int64_t>());
  return nodes;
}

/// Applies a formula to each element of the broadcast operands.
Nodes map(const Call& call, const std::vector<Nodes>& operands,
          const std::function<Scalar(const Scalars&)>& formula) {
  const std::vector<Nodes> broadcast = at::broadcast_tensors(operands);
  std::vector<std::vector<int>> lists;
  std::transform(broadcast.begin(), broadcast.end(), std::back_inserter(lists), to_list);
  std::vector<int> result(lists[0].size());
  Scalars in(lists.size());
  for (std::size_t i = 0; i < result.size(); ++i) {
    for (std::size_t k = 0; k < in.size(); ++k) in[k] = {&call.graph, lists[k][i]};
    result[i] = formula(in).node;
  }
  return from_list(result).view(broadcast[0].sizes());
}

Rule unary(Scalar (*formula)(const Call&, Scalar)) {
  return [formula](const Call& call) {
    return map(call, {call.operand(0)}, [&](const Scalars& in) { return formula(call, in[0]); });
  };
}

Rule primitive(Op op) {
  return [op](const Call& call) {
    return map(call, {call.operand(0)}, [&](const Scalars& in) { return in[0].apply(op); });
  };
}

/// The second operand is multiplied by `alpha`, where the operator has one.
Rule binary(Scalar (*formula)(Scalar, Scalar)) {
  return [formula](const Call& call) {
    if (call.has("rounding_mode")) throw Unsupported("with rounding");
    const double alpha = call.number("alpha", 1);
    return map(call, {call.operand(0), call.operand(1)},
               [&](const Scalars& in) { return formula(in[0], alpha * in[1]); });
  };
}

Rule ternary(Scalar (*formula)(const Call&, Scalar, Scalar, Scalar)) {
  return [formula](const Call& call) {
    return map(call, {call.operand(0), call.operand(1), call.operand(2)},
               [&](const Scalars& in) { return formula(call, in[0], in[1], in[2]); });
  };
}

/// Applies `formula` to each group of elements that differ only along `axes`. It returns one value
/// for a reduction, or one for each element.
Nodes along(const Call& call, const Nodes& nodes, std::vector<std::int64_t> axes,
            const std::function<Scalars(const Scalars&)>& formula) {
  if (nodes.numel() == 0) throw Unsupported("of an empty tensor");
  if (nodes.dim() == 0) axes.clear();
  std::vector<std::int64_t> last;
  std::size_t size = 1;
  for (const std::int64_t axis : axes) {
    size *= nodes.size(axis);
    last.push_back(nodes.dim() - std::ssize(axes) + std::ssize(last));
  }
  const Nodes moved = nodes.movedim(axes, last);
  const std::vector<int> list = to_list(moved);
  std::vector<int> result;
  Scalars group(size);
  for (std::size_t first = 0; first < list.size(); first += size) {
    for (std::size_t i = 0; i < size; ++i) group[i] = {&call.graph, list[first + i]};
    for (const Scalar& value : formula(group)) result.push_back(value.node);
  }
  if (result.size() < list.size()) return from_list(result);
  return from_list(result).view(moved.sizes()).movedim(last, axes);
}

/// The axes in the argument `dim`; all of them if it names none.
std::vector<std::int64_t> axes_of(const Call& call) {
  const c10::IValue dim = call.argument("dim");
  if (dim.isInt()) return {dim.toInt()};
  if (dim.isIntList() && !dim.toIntList().empty()) return dim.toIntVector();
  std::vector<std::int64_t> all(call.arguments[0].toTensor().dim());
  std::iota(all.begin(), all.end(), 0);
  return all;
}

Rule reduction(Scalar (*formula)(const Call&, const Scalars&)) {
  return [formula](const Call& call) {
    return along(call, call.operand(0), axes_of(call),
                 [&](const Scalars& in) { return Scalars{formula(call, in)}; });
  };
}

Scalar fold(const Scalars& in, Scalar (*combine)(Scalar, Scalar)) {
  return std::accumulate(in.begin() + 1, in.end(), in[0], combine);
}
Scalar sum(const Scalars& in) { return fold(in, operator+); }
Scalar mean(const Scalars& in) { return (1 / static_cast<double>(in.size())) * sum(in); }

Scalars each(Scalars in, const std::function<Scalar(Scalar)>& formula) {
  std::transform(in.begin(), in.end(), in.begin(), formula);
  return in;
}

Scalar norm(const Call& call, const Scalars& in) {
  const double order = call.number("p", call.number("ord", 2));
  if (order == 2) return sum(each(in, [](Scalar x) { return x * x; })).apply(Op::Root);
  const Scalars sizes = each(in, [](Scalar x) { return x.apply(Op::Abs); });
  if (order == HUGE_VAL) return fold(sizes, larger);
  if (order < 1) throw Unsupported("of an order below 1");
  return power(sum(each(sizes, [&](Scalar x) { return power(x, order); })), 1 / order);
}

Nodes softmax(const Call& call) {
  return along(call, call.operand(0), axes_of(call), [](const Scalars& in) {
    const Scalar top = fold(in, larger);
    const Scalars raised = each(in, [&](Scalar x) { return (x - top).apply(Op::Exp); });
    return each(raised, [total = sum(raised)](Scalar x) { return x / total; });
  });
}

Nodes cumulative_sum(const Call& call) {
  return along(call, call.operand(0), axes_of(call), [](Scalars in) {
    for (std::size_t i = 1; i < in.size(); ++i) in[i] = in[i - 1] + in[i];
    return in;
  });
}

/// Applies a normalisation's optional weight and bias, viewed in the given shape.
Nodes scale_and_shift(const Call& call, const Nodes& nodes, at::IntArrayRef shape) {
  const auto optional = [&](const char* name, double otherwise) {
    return call.has(name) ? call.nodes(name).view(shape) : call.nodes(c10::IValue(otherwise));
  };
  return map(call, {nodes, optional("weight", 1), optional("bias", 0)},
             [](const Scalars& in) { return in[0] * in[1] + in[2]; });
}

Nodes layer_norm(const Call& call) {
  const std::vector<std::int64_t> shape = call.argument("normalized_shape").toIntVector();
  std::vector<std::int64_t> axes(shape.size());
  std::iota(axes.begin(), axes.end(), -std::ssize(shape));
  const Nodes normal = along(call, call.operand(0), axes, [&](const Scalars& in) {
    const Scalars centred = each(in, [centre = mean(in)](Scalar x) { return x - centre; });
    const Scalar variance = mean(each(centred, [](Scalar x) { return x * x; }));
    const Scalar factor = 1 / (variance + call.number("eps", 0)).apply(Op::Sqrt);
    return each(centred, [&](Scalar x) { return x * factor; });
  });
  return scale_and_shift(call, normal, shape);
}

Nodes batch_norm(const Call& call) {
  if (call.argument("training").toBool()) throw Unsupported("in training mode");
  std::vector<std::int64_t> shape(call.arguments[0].toTensor().dim() - 1, 1);
  shape[0] = -1;
  const at::Tensor variance = call.argument("running_var").toTensor().to(at::kDouble);
  const Nodes factor = call.nodes_of((variance + call.number("eps", 0)).rsqrt()).view(shape);
  const Nodes normal = map(call, {call.operand(0), call.nodes("running_mean").view(shape), factor},
                           [](const Scalars& in) { return (in[0] - in[1]) * in[2]; });
  return scale_and_shift(call, normal, shape);
}

/// The product of two matrices, plus a bias if that is defined.
Nodes matrix_product(Graph& graph, const Nodes& left, const Nodes& right, Nodes bias = {}) {
  if (left.numel() == 0 || right.numel() == 0) throw Unsupported("of an empty tensor");
  if (bias.defined()) bias = bias.expand({left.size(0), right.size(1)});
  // The side that holds the weights becomes the layer, applied to each vector of the other side.
  const auto weight_count = [&](const Nodes& side) {
    const std::vector<int> list = to_list(side);
    const bool all = std::all_of(list.begin(), list.end(), [&](int node) {
      return graph.is_constant(node) || graph.nodes()[node].op == Op::Parameter;
    });
    return all ? side.numel() : 0;
  };
  if (weight_count(left) > weight_count(right)) {
    return matrix_product(graph, right.t(), left.t(), bias.defined() ? bias.t() : bias).t();
  }
  const std::vector<int> weights = to_list(right.t());
  std::vector<Nodes> rows;
  for (std::int64_t i = 0; i < left.size(0); ++i) {
    rows.push_back(from_list(graph.product(
        weights, to_list(left[i]), bias.defined() ? to_list(bias[i]) : std::vector<int>())));
  }
  return at::stack(rows);
}

/// mm, mv and dot.
Nodes multiply(const Call& call) {
  const Nodes left = call.operand(0);
  const std::int64_t inner = left.size(-1);
  return matrix_product(call.graph, left.view({-1, inner}), call.operand(1).view({inner, -1}));
}

/// addmm and addmv: beta self + alpha left right.
Nodes multiply_add(const Call& call) {
  const bool vector = call.arguments[2].toTensor().dim() == 1;
  const auto as_matrix = [&](const Nodes& nodes) { return vector ? nodes.view({-1, 1}) : nodes; };
  const Nodes bias = as_matrix(call.operand(0));
  const Nodes right = as_matrix(call.operand(2));
  const double alpha = call.number("alpha", 1);
  const double beta = call.number("beta", 1);
  if (alpha == 1 && beta == 1) return matrix_product(call.graph, call.operand(1), right, bias);
  return map(call, {bias, matrix_product(call.graph, call.operand(1), right)},
             [&](const Scalars& in) { return beta * in[0] + alpha * in[1]; });
}

Nodes multiply_batches(const Call& call) {
  const Nodes left = call.operand(0);
  const Nodes right = call.operand(1);
  std::vector<Nodes> products;
  for (std::int64_t i = 0; i < left.size(0); ++i) {
    products.push_back(matrix_product(call.graph, left[i], right[i]));
  }
  return at::stack(products);
}

Nodes cross(const Call& call) {
  const std::int64_t axis = call.argument("dim").toInt();
  const Nodes a = call.operand(0);
  const Nodes b = call.operand(1);
  return map(call, {a.roll(-1, axis), b.roll(1, axis), a.roll(1, axis), b.roll(-1, axis)},
             [](const Scalars& in) { return in[0] * in[1] - in[2] * in[3]; });
}

/// An operator that only moves elements is run on the nodes themselves.
Nodes rearrange(const Call& call) {
  if (call.has("accumulate") && call.argument("accumulate").toBool()) {
    throw Unsupported("with accumulation");
  }
  const auto convert = [&](const at::Tensor& tensor) {
    if (tensor.defined() && tensor.is_floating_point()) return call.nodes_of(tensor);
    if (call.varies(tensor)) throw Unsupported("with indices or masks that depend on data");
    return tensor;
  };
  std::vector<c10::IValue> stack = call.arguments;
  for (std::size_t i = 0; i < stack.size(); ++i) {
    if (stack[i].isTensor()) {
      stack[i] = convert(stack[i].toTensor());
    } else if (stack[i].isTensorList()) {
      std::vector<at::Tensor> parts = stack[i].toTensorVector();
      std::transform(parts.begin(), parts.end(), parts.begin(), call.nodes_of);
      stack[i] = parts;
    } else if (stack[i].isList()) {
      for (const c10::IValue& index : stack[i].toListRef()) {
        if (index.isTensor()) convert(index.toTensor());
      }
    } else if (call.handle.schema().arguments()[i].name() == "value") {
      stack[i] = call.graph.constant(stack[i].toScalar().toDouble());
    }
  }
  call.handle.callBoxed(&stack);
  return stack.back().toTensor();
}

/// A change of dtype keeps the nodes, unless it rounds them.
Nodes cast(const Call& call, const at::Tensor& from, at::ScalarType to) {
  if (to != at::kFloat && to != at::kDouble && from.scalar_type() != at::kBool) {
    throw Unsupported(std::string("to the dtype ") + c10::toString(to));
  }
  return call.nodes_of(from);
}

Nodes clamp(const Call& call) {
  const auto bound = [&](const char* name, const char* other_name, double otherwise) {
    if (call.has(name)) return call.nodes(name);
    return call.nodes(c10::IValue(call.number(other_name, otherwise)));
  };
  return map(
      call,
      {call.operand(0), bound("min", "min_val", -HUGE_VAL), bound("max", "max_val", HUGE_VAL)},
      [](const Scalars& in) {
        if (!in[1].is_constant() || !in[2].is_constant()) {
          return smaller(larger(in[0], in[1]), in[2]);
        }
        return in[0].apply(Op::Clamp, in[1].value(), in[2].value());
      });
}

Scalar elu(const Call& call, Scalar x) {
  const double alpha = call.number("alpha", 1);
  const Scalar negative = call.number("input_scale", 1) * smaller(x, x.constant(0));
  return call.number("scale", 1) *
         where(x.apply(Op::Positive), x, alpha * negative.apply(Op::Expm1));
}

Scalar gelu(const Call& call, Scalar x) {
  using std::numbers::sqrt2;
  const bool rough =
      call.has("approximate") && call.argument("approximate").toStringRef() == "tanh";
  const Scalar step =
      rough ? (sqrt2 * std::numbers::inv_sqrtpi * (x + 0.044715 * power(x, 3))).apply(Op::Tanh)
            : (sqrt2 / 2 * x).apply(Op::Erf);
  return x * step.apply(Op::Affine, 0.5, 0.5);
}

Scalar softplus(const Call& call, Scalar x) {
  const double beta = call.number("beta", 1);
  const Scalar linear = above(beta * x, x.constant(call.number("threshold", 20)));
  return where(linear, x, (1 / beta) * (beta * x).apply(Op::Softplus));
}

Scalar differ(Scalar a, Scalar b) { return (a - b).apply(Op::Abs).apply(Op::Positive); }
Scalar either(Scalar a, Scalar b) {
  return (a.apply(Op::Abs) + b.apply(Op::Abs)).apply(Op::Positive);
}
Scalar both(Scalar a, Scalar b) { return (a * b).apply(Op::Abs).apply(Op::Positive); }

/// Bitwise operators are logical ones on masks, the only integers that can vary.
const std::map<std::string, Rule>& rules() {
  using C = const Call&;
  using S = Scalar;
  static const std::map<std::string, Rule> table{
      {"add", binary(operator+)},
      {"sub", binary(operator-)},
      {"mul", binary(operator*)},
      {"div", binary(operator/)},
      {"rsub",
       [](C c) {
         return map(c, {c.operand(0), c.operand(1)},
                    [&](const Scalars& in) { return in[1] - c.number("alpha", 1) * in[0]; });
       }},
      {"pow", binary(power)},
      {"atan2", binary([](S a, S b) { return a.apply(Op::Atan2, b); })},
      {"hypot", binary([](S a, S b) { return (a * a + b * b).apply(Op::Sqrt); })},
      {"remainder", binary([](S a, S b) { return a - b * (a / b).apply(Op::Floor); })},
      {"maximum", binary(larger)},
      {"minimum", binary(smaller)},
      {"addcmul", ternary([](C c, S a, S b, S d) { return a + c.number("value", 1) * (b * d); })},
      {"addcdiv", ternary([](C c, S a, S b, S d) { return a + c.number("value", 1) * (b / d); })},
      {"lerp", ternary([](C, S a, S b, S weight) { return a + weight * (b - a); })},

      {"neg", unary([](C, S x) { return -1 * x; })},
      {"reciprocal", unary([](C, S x) { return 1 / x; })},
      {"rsqrt", unary([](C, S x) { return 1 / x.apply(Op::Sqrt); })},
      {"sqrt", primitive(Op::Sqrt)},
      {"exp", primitive(Op::Exp)},
      {"expm1", primitive(Op::Expm1)},
      {"log", primitive(Op::Log)},
      {"log1p", primitive(Op::Log1p)},
      {"log2", unary([](C, S x) { return std::numbers::log2e * x.apply(Op::Log); })},
      {"log10", unary([](C, S x) { return std::numbers::log10e * x.apply(Op::Log); })},
      {"abs", primitive(Op::Abs)},
      {"sign", primitive(Op::Sign)},
      {"sgn", primitive(Op::Sign)},
      {"floor", primitive(Op::Floor)},
      {"sin", primitive(Op::Sin)},
      {"cos", primitive(Op::Cos)},
      {"tan", primitive(Op::Tan)},
      {"asin", primitive(Op::Asin)},
      {"acos", primitive(Op::Acos)},
      {"atan", primitive(Op::Atan)},
      {"sinh", primitive(Op::Sinh)},
      {"cosh", primitive(Op::Cosh)},
      {"erf", primitive(Op::Erf)},
      {"clamp", clamp},
      {"clamp_min", clamp},
      {"clamp_max", clamp},
      {"hardtanh", clamp},

      {"tanh", primitive(Op::Tanh)},
      {"sigmoid", primitive(Op::Sigmoid)},
      {"relu", primitive(Op::Leaky)},
      {"leaky_relu",
       unary([](C c, S x) { return x.apply(Op::Leaky, c.number("negative_slope", 0)); })},
      {"elu", unary(elu)},
      {"gelu", unary(gelu)},
      {"silu", unary([](C, S x) { return x * x.apply(Op::Sigmoid); })},
      {"mish", unary([](C, S x) { return x * x.apply(Op::Softplus).apply(Op::Tanh); })},
      {"softplus", unary(softplus)},
      {"_softmax", softmax},
      {"native_layer_norm", layer_norm},
      {"native_batch_norm", batch_norm},

      {"gt", binary(above)},
      {"lt", binary([](S a, S b) { return above(b, a); })},
      {"ge", binary([](S a, S b) { return 1 - above(b, a); })},
      {"le", binary([](S a, S b) { return 1 - above(a, b); })},
      {"ne", binary(differ)},
      {"eq", binary([](S a, S b) { return 1 - differ(a, b); })},
      {"logical_and", binary(both)},
      {"bitwise_and", binary(both)},
      {"logical_or", binary(either)},
      {"bitwise_or", binary(either)},
      {"logical_not", unary([](C, S x) { return 1 - either(x, x); })},
      {"bitwise_not", unary([](C, S x) { return 1 - x; })},
      {"where",
       [](C c) {
         if (c.arguments.size() < 3) throw Unsupported("without values");
         return ternary([](C, S mask, S a, S b) { return where(mask, a, b); })(c);
       }},
      {"masked_fill", ternary([](C, S x, S mask, S value) { return where(mask, value, x); })},

      {"sum", reduction([](C, const Scalars& in) { return sum(in); })},
      {"mean", reduction([](C, const Scalars& in) { return mean(in); })},
      {"prod", reduction([](C, const Scalars& in) { return fold(in, operator*); })},
      {"amax", reduction([](C, const Scalars& in) { return fold(in, larger); })},
      {"amin", reduction([](C, const Scalars& in) { return fold(in, smaller); })},
      {"norm", reduction(norm)},
      {"linalg_vector_norm", reduction(norm)},
      {"cumsum", cumulative_sum},

      {"mm", multiply},
      {"mv", multiply},
      {"dot", multiply},
      {"addmm", multiply_add},
      {"addmv", multiply_add},
      {"bmm", multiply_batches},
      {"linalg_cross", cross},

      {"clone", [](C c) { return c.operand(0); }},
      {"fill", [](C c) { return c.operand(1); }},
      {"copy",
       [](C c) {
         return cast(c, c.arguments[1].toTensor(), c.arguments[0].toTensor().scalar_type());
       }},
      {"_to_copy",
       [](C c) {
         const at::Tensor& from = c.arguments[0].toTensor();
         return cast(c, from,
                     c.has("dtype") ? c.argument("dtype").toScalarType() : from.scalar_type());
       }},
      {"cat", rearrange},
      {"stack", rearrange},
      {"index", rearrange},
      {"index_select", rearrange},
      {"index_put", rearrange},
      {"index_copy", rearrange},
      {"gather", rearrange},
      {"flip", rearrange},
      {"roll", rearrange},
      {"repeat", rearrange},
      {"constant_pad_nd", rearrange},
      {"diag", rearrange},
      {"diag_embed", rearrange},
      {"tril", rearrange},
      {"triu", rearrange},
  };
  return table;
}

}  // namespace

const Rule* find_rule(const std::string& name) {
  const auto entry = rules().find(name);
  return entry == rules().end() ? nullptr : &entry->second;
}

}  // namespace flexplore::detail
