// Arithmetic, functions, activations and comparisons. Ties and kinks go as in PyTorch.

#include <numbers>

#include "compiled/rules/call.hpp"

namespace flexplore::detail::rules {
namespace {

Rule unary(Scalar (*formula)(const Call&, Scalar)) {
  return [formula](const Call& call) {
    return map({call.elements(0)}, [&](const Scalars& in) { return formula(call, in[0]); });
  };
}

Rule primitive(Op op) {
  return [op](const Call& call) {
    return map({call.elements(0)}, [&](const Scalars& in) { return in[0].apply(op); });
  };
}

Rule binary(Scalar (*formula)(const Call&, Scalar, Scalar)) {
  return [formula](const Call& call) {
    return map({call.elements(0), call.elements(1)},
               [&](const Scalars& in) { return formula(call, in[0], in[1]); });
  };
}

Rule binary(Op op) {
  return [op](const Call& call) {
    return map({call.elements(0), call.elements(1)},
               [&](const Scalars& in) { return in[0].apply(op, in[1]); });
  };
}

Rule ternary(Scalar (*formula)(const Call&, Scalar, Scalar, Scalar)) {
  return [formula](const Call& call) {
    return map({call.elements(0), call.elements(1), call.elements(2)},
               [&](const Scalars& in) { return formula(call, in[0], in[1], in[2]); });
  };
}

/// Bitwise operators are logical ones on masks.
Rule on_masks(const Rule& logical) {
  return [logical](const Call& call) {
    if (call.results.at(0).type != Type::boolean) throw Unsupported("of integers");
    return logical(call);
  };
}

/// Not floor(a / b), which is one too high where the quotient rounds up to a whole number.
Scalar floor_divide(const Call& /*call*/, Scalar a, Scalar b) {
  const Scalar whole = ((a - a.apply(Op::Remainder, b)) / b).apply(Op::Round);
  return where(nonzero(b), whole, (a / b).apply(Op::Detach));
}

Scalar divide(const Call& call, Scalar a, Scalar b) {
  const std::string mode = call.word("rounding_mode");
  if (mode == "floor") return floor_divide(call, a, b);
  return mode == "trunc" ? (a / b).apply(Op::Trunc) : a / b;
}

Scalar round_to_decimals(const Call& call, Scalar x) {
  const double decimals = call.number("decimals", 0);
  const double scale = std::pow(10.0, std::abs(decimals));
  return decimals < 0 ? scale * (x / scale).apply(Op::Round) : (scale * x).apply(Op::Round) / scale;
}

Array clamp(const Call& call) {
  const auto bound = [&](const char* name, double otherwise) {
    return call.has(name) ? call.elements(name) : Array{{}, {call.constant(otherwise)}};
  };
  return map({call.elements(0), bound("min", -HUGE_VAL), bound("max", HUGE_VAL)},
             [&](const Scalars& in) {
               Scalar x = in[0];
               Scalar low = in[1];
               const Scalar high = in[2];
               if (all_constant({low, high})) return x.apply(Op::Clamp, low.value(), high.value());
               if (!call.has("max")) return where(above(low, x), low, x);
               if (call.has("min")) {
                 // Where the bounds meet, the lower one has no slope.
                 low = where(above(high, low), low, low.apply(Op::Detach));
                 x = where(above(low, x), low, x);
               }
               return where(above(x, high), high, x);
             });
}

Scalar elu(const Call& call, Scalar x) {
  const double alpha = call.number("alpha", 1);
  const Scalar negative = call.number("input_scale", 1) * x.apply(Op::Clamp, -HUGE_VAL, 0);
  return call.number("scale", 1) *
         where(above(x, x.constant(0)), x, alpha * negative.apply(Op::Expm1));
}

Scalar gelu(const Call& call, Scalar x) {
  using std::numbers::sqrt2;
  const Scalar step =
      call.word("approximate") == "tanh"
          ? (sqrt2 * std::numbers::inv_sqrtpi * (x + 0.044715 * power(x, 3))).apply(Op::Tanh)
          : (sqrt2 / 2 * x).apply(Op::Erf);
  return x * step.apply(Op::Affine, 0.5, 0.5);
}

Scalar softplus(const Call& call, Scalar x) {
  const double beta = call.number("beta", 1);
  const Scalar linear = above(beta * x, x.constant(call.number("threshold", 20)));
  return where(linear, x, (beta * x).apply(Op::Softplus) / beta);
}

}  // namespace

Table elementwise_rules() {
  using C = const Call&;
  using S = Scalar;
  using std::numbers::pi;
  const Rule both = binary([](C, S a, S b) { return nonzero(a) * nonzero(b); });
  const Rule either = binary([](C, S a, S b) { return larger(nonzero(a), nonzero(b)); });
  const Rule one_of = binary([](C, S a, S b) { return nonzero(a).apply(Op::Unequal, nonzero(b)); });
  const Rule negation = unary([](C, S x) { return 1 - nonzero(x); });
  const Rule first = [](C c) { return c.elements(0); };
  const Rule second = [](C c) { return c.operand(1); };
  return {
      {"add", binary([](C c, S a, S b) { return a + c.number("alpha", 1) * b; })},
      {"sub", binary([](C c, S a, S b) { return a - c.number("alpha", 1) * b; })},
      {"rsub", binary([](C c, S a, S b) { return b - c.number("alpha", 1) * a; })},
      {"mul", binary(Op::Multiply)},
      {"div", binary(divide)},
      {"floor_divide", binary(floor_divide)},
      {"remainder", binary(Op::Remainder)},
      {"fmod", binary(Op::Fmod)},
      {"pow", binary([](C, S a, S b) { return power(a, b); })},
      {"atan2", binary(Op::Atan2)},
      {"hypot", binary([](C, S a, S b) { return (a * a + b * b).apply(Op::Sqrt); })},
      {"maximum", binary(Op::Max)},
      {"minimum", binary(Op::Min)},
      {"addcmul", ternary([](C c, S a, S b, S d) { return a + c.number("value", 1) * b * d; })},
      {"addcdiv", ternary([](C c, S a, S b, S d) { return a + c.number("value", 1) * b / d; })},
      {"lerp", ternary([](C, S a, S b, S weight) { return a + weight * (b - a); })},

      {"neg", unary([](C, S x) { return -1 * x; })},
      {"reciprocal", unary([](C, S x) { return 1 / x; })},
      {"rsqrt", unary([](C, S x) { return 1 / x.apply(Op::Sqrt); })},
      {"sqrt", primitive(Op::Sqrt)},
      {"exp", primitive(Op::Exp)},
      {"expm1", primitive(Op::Expm1)},
      {"log", primitive(Op::Log)},
      {"log1p", primitive(Op::Log1p)},
      {"log2", unary([](C, S x) { return x.apply(Op::Log2); })},
      {"log10", unary([](C, S x) { return x.apply(Op::Log10); })},
      {"abs", primitive(Op::Abs)},
      {"sign", primitive(Op::Sign)},
      {"sgn", primitive(Op::Sign)},
      {"floor", primitive(Op::Floor)},
      {"ceil", unary([](C, S x) { return 0 - (-1 * x).apply(Op::Floor); })},
      {"trunc", primitive(Op::Trunc)},
      {"frac", unary([](C, S x) { return x - x.apply(Op::Trunc); })},
      {"round", unary(round_to_decimals)},
      {"deg2rad", unary([](C, S x) { return pi / 180 * x; })},
      {"rad2deg", unary([](C, S x) { return 180 / pi * x; })},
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

      {"hardtanh", unary([](C c, S x) {
         return x.apply(Op::Saturate, c.number("min_val", -1), c.number("max_val", 1));
       })},
      {"tanh", primitive(Op::Tanh)},
      {"sigmoid", primitive(Op::Sigmoid)},
      {"relu", unary([](C, S x) { return x.apply(Op::Saturate, 0, HUGE_VAL); })},
      {"leaky_relu",
       unary([](C c, S x) { return x.apply(Op::Leaky, c.number("negative_slope", 0)); })},
      {"elu", unary(elu)},
      {"gelu", unary(gelu)},
      {"silu", unary([](C, S x) { return x * x.apply(Op::Sigmoid); })},
      {"mish", unary([](C, S x) { return x * x.apply(Op::Softplus).apply(Op::Tanh); })},
      {"softplus", unary(softplus)},

      {"gt", binary(Op::Greater)},
      {"lt", binary([](C, S a, S b) { return above(b, a); })},
      {"ge", binary(Op::AtLeast)},
      {"le", binary([](C, S a, S b) { return at_least(b, a); })},
      {"ne", binary(Op::Unequal)},
      {"eq", binary(Op::Equal)},
      {"isnan", unary([](C, S x) { return x.apply(Op::Unequal, x); })},
      {"logical_and", both},
      {"logical_or", either},
      {"logical_xor", one_of},
      {"logical_not", negation},
      {"bitwise_and", on_masks(both)},
      {"bitwise_or", on_masks(either)},
      {"bitwise_xor", on_masks(one_of)},
      {"bitwise_not", on_masks(negation)},
      {"where", ternary([](C, S mask, S a, S b) { return where(nonzero(mask), a, b); })},
      {"masked_fill",
       ternary([](C, S x, S mask, S value) { return where(nonzero(mask), value, x); })},

      // A change of type is made to every result.
      {"clone", first},
      {"_to_copy", first},
      {"fill", second},
      {"copy", second},
  };
}

}  // namespace flexplore::detail::rules
