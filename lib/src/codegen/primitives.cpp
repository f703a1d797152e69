#include "codegen/primitives.hpp"

#include <array>
#include <stdexcept>
#include <utility>

namespace flexplore::detail::codegen {
namespace {

/// How each is called, and its definition. None calls another.
constexpr auto kHelpers = std::to_array<std::pair<std::string_view, std::string_view>>({
    {"chain(", R"(
/* One factor of the chain rule. A zero stays zero beside an infinite slope. */
static real chain(real flow, real slope) { return flow == 0 || slope == 0 ? 0 : flow * slope; }
)"},
    {"sign(", R"(
static real sign(real a) { return (real)((a > 0) - (a < 0)); }
)"},
    {"sigmoid(", R"(
static real sigmoid(real a) { return 1 / (1 + exp$(-a)); }
)"},
    {"clamp(", R"(
static real clamp(real a, real low, real high) {
  const real raised = a < low ? low : a;
  return raised > high ? high : raised;
}
)"},
    {"modulo(", R"(
/* The rest of a / b, with the sign of b. */
static real modulo(real a, real b) {
  const real rest = fmod$(a, b);
  return (b > 0 ? rest < 0 : rest > 0) ? rest + b : rest;
}
)"},
    {"lookup(", R"(
static real lookup(const real* table, long size, real index) {
  return index >= 0 && index < (real)size ? table[(long)index] : 0;
}
)"},
    {"bisect(", R"(
/* How many entries are below a, or with ties not above it. */
static real bisect(const real* table, long size, real a, int ties) {
  long first = 0;
  while (first < size) {
    const long middle = first + (size - first) / 2;
    if (ties ? table[middle] > a : table[middle] >= a) size = middle;
    else first = middle + 1;
  }
  return (real)first;
}
)"},
    {"dense(", R"(
/* out = bias + W in, where W[o][i] is weights[o * down + i * across]. The bias may be null. */
static void dense(real* out, long rows, const real* in, long columns, const real* weights,
                  long down, long across, const real* bias) {
  for (long o = 0; o < rows; ++o) {
    real sum = bias ? bias[o] : 0;
    for (long i = 0; i < columns; ++i) sum += weights[o * down + i * across] * in[i];
    out[o] = sum;
  }
}
)"},
});

}  // namespace

Formula formula_of(Op op) {
  // There is no default, so the compiler names a primitive that is missing.
  // clang-format off
  switch (op) {
    case Op::Affine: return {"`p` * `a` + `q`", "`p`"};
    case Op::Quotient: return {"`a` / `p`", "1 / `p`"};
    case Op::Square: return {"`a` * `a`", "2 * `a`"};
    case Op::Power: return {"pow$(`a`, `p`)", "`p` * pow$(`a`, `p` - 1)"};
    case Op::Sqrt: return {"sqrt$(`a`)", "0.5$ / `y`"};
    case Op::Root: return {"sqrt$(`a`)", "`a` == 0 ? 0 : 0.5$ / `y`"};
    case Op::Exp: return {"exp$(`a`)", "`y`"};
    case Op::Expm1: return {"expm1$(`a`)", "`y` + 1"};
    case Op::Log: return {"log$(`a`)", "1 / `a`"};
    case Op::Log1p: return {"log1p$(`a`)", "1 / (`a` + 1)"};
    case Op::Log2: return {"log2$(`a`)", "1.4426950408889634$ / `a`"};
    case Op::Log10: return {"log10$(`a`)", "0.4342944819032518$ / `a`"};
    case Op::Abs: return {"fabs$(`a`)", "sign(`a`)"};
    case Op::Clamp: return {"clamp(`a`, `p`, `q`)", "(real)(`a` == `y`)"};
    case Op::Saturate: return {"clamp(`a`, `p`, `q`)", "(real)(`a` > `p` && `a` < `q`)"};
    case Op::Leaky: return {"`a` > 0 ? `a` : `p` * `a`", "`a` > 0 ? 1 : `p`"};
    case Op::Sin: return {"sin$(`a`)", "cos$(`a`)"};
    case Op::Cos: return {"cos$(`a`)", "-sin$(`a`)"};
    case Op::Tan: return {"tan$(`a`)", "1 + `y` * `y`"};
    case Op::Asin: return {"asin$(`a`)", "1 / sqrt$(1 - `a` * `a`)"};
    case Op::Acos: return {"acos$(`a`)", "-1 / sqrt$(1 - `a` * `a`)"};
    case Op::Atan: return {"atan$(`a`)", "1 / (1 + `a` * `a`)"};
    case Op::Sinh: return {"sinh$(`a`)", "cosh$(`a`)"};
    case Op::Cosh: return {"cosh$(`a`)", "sinh$(`a`)"};
    case Op::Tanh: return {"tanh$(`a`)", "1 - `y` * `y`"};
    case Op::Sigmoid: return {"sigmoid(`a`)", "`y` * (1 - `y`)"};
    case Op::Softplus: return {"(`a` > 0 ? `a` : 0) + log1p$(exp$(-fabs$(`a`)))", "sigmoid(`a`)"};
    case Op::Erf: return {"erf$(`a`)", "1.1283791670955126$ * exp$(-(`a` * `a`))"};
    case Op::Detach: return {"`a`"};
    case Op::Sign: return {"sign(`a`)"};
    case Op::Floor: return {"floor$(`a`)"};
    case Op::Trunc: return {"trunc$(`a`)"};
    case Op::Round: return {"rint$(`a`)"};
    case Op::Lookup: return {"lookup(`table`, `a`)"};
    case Op::CountBelow: return {"bisect(`table`, `a`, 0)"};
    case Op::CountUpTo: return {"bisect(`table`, `a`, 1)"};
    case Op::Greater: return {"(real)(`a` > `b`)"};
    case Op::AtLeast: return {"(real)(`a` >= `b`)"};
    case Op::Equal: return {"(real)(`a` == `b`)"};
    case Op::Unequal: return {"(real)(`a` != `b`)"};
    case Op::Add: return {"`a` + `b`", "1", "1"};
    case Op::Subtract: return {"`a` - `b`", "1", "-1"};
    case Op::Multiply: return {"`a` * `b`", "`b`", "`a`"};
    case Op::Divide: return {"`a` / `b`", "1 / `b`", "-(`y` / `b`)"};
    case Op::Gate: return {"`a` == 0 ? 0 : `b`", "", "`a`"};
    case Op::Atan2:
      return {"atan2$(`a`, `b`)", "`b` / (`a` * `a` + `b` * `b`)",
              "-(`a` / (`a` * `a` + `b` * `b`))"};
    case Op::Pow:
      return {"pow$(`a`, `b`)", "chain(`b`, pow$(`a`, `b` - 1))", "`y` * log$(`a` == 0 ? 1 : `a`)"};
    case Op::Max:
      return {"`a` > `b` || `a` != `a` ? `a` : `b`", "`a` == `b` ? 0.5$ : (real)(`a` > `b`)",
              "`a` == `b` ? 0.5$ : (real)!(`a` > `b`)"};
    case Op::Min:
      return {"`a` < `b` || `a` != `a` ? `a` : `b`", "`a` == `b` ? 0.5$ : (real)(`a` < `b`)",
              "`a` == `b` ? 0.5$ : (real)!(`a` < `b`)"};
    case Op::Fmod: return {"fmod$(`a`, `b`)", "1", "-trunc$(`a` / `b`)"};
    case Op::Remainder: return {"modulo(`a`, `b`)", "1", "rint$((`y` - `a`) / `b`)"};
    case Op::Constant: case Op::Input: case Op::Parameter: case Op::Dense: break;
  }
  // clang-format on
  throw std::logic_error("only an elementwise primitive has a formula");
}

Curvature curvature_of(Op op) {
  // clang-format off
  switch (op) {
    case Op::Square: return {"2"};
    case Op::Power: return {"`p` * (`p` - 1) * pow$(`a`, `p` - 2)"};
    case Op::Sqrt: return {"-0.25$ / (`a` * `y`)"};
    case Op::Root: return {"`a` == 0 ? 0 : -0.25$ / (`a` * `y`)"};
    case Op::Exp: return {"`y`"};
    case Op::Expm1: return {"`y` + 1"};
    case Op::Log: return {"-1 / (`a` * `a`)"};
    case Op::Log1p: return {"-1 / ((`a` + 1) * (`a` + 1))"};
    case Op::Log2: return {"-1.4426950408889634$ / (`a` * `a`)"};
    case Op::Log10: return {"-0.4342944819032518$ / (`a` * `a`)"};
    case Op::Sin: case Op::Cos: return {"-`y`"};
    case Op::Tan: return {"2 * `y` * (1 + `y` * `y`)"};
    case Op::Asin: return {"`a` / ((1 - `a` * `a`) * sqrt$(1 - `a` * `a`))"};
    case Op::Acos: return {"`a` / ((`a` * `a` - 1) * sqrt$(1 - `a` * `a`))"};
    case Op::Atan: return {"-2 * `a` / ((1 + `a` * `a`) * (1 + `a` * `a`))"};
    case Op::Sinh: case Op::Cosh: return {"`y`"};
    case Op::Tanh: return {"-2 * `y` * (1 - `y` * `y`)"};
    case Op::Sigmoid: return {"`y` * (1 - `y`) * (1 - 2 * `y`)"};
    case Op::Softplus: return {"sigmoid(`a`) * (1 - sigmoid(`a`))"};
    case Op::Erf: return {"-2.2567583341910252$ * `a` * exp$(-(`a` * `a`))"};
    case Op::Multiply: return {"", "1"};
    case Op::Divide: return {"", "-1 / (`b` * `b`)", "2 * `y` / (`b` * `b`)"};
    case Op::Atan2:
      return {"-2 * `a` * `b` / ((`a` * `a` + `b` * `b`) * (`a` * `a` + `b` * `b`))",
              "(`a` * `a` - `b` * `b`) / ((`a` * `a` + `b` * `b`) * (`a` * `a` + `b` * `b`))",
              "2 * `a` * `b` / ((`a` * `a` + `b` * `b`) * (`a` * `a` + `b` * `b`))"};
    case Op::Pow:
      return {"chain(`b` * (`b` - 1), pow$(`a`, `b` - 2))",
              "pow$(`a`, `b` - 1) * (1 + `b` * log$(`a` == 0 ? 1 : `a`))",
              "`y` * log$(`a` == 0 ? 1 : `a`) * log$(`a` == 0 ? 1 : `a`)"};
    default: return {};  // The others are linear in pieces.
  }
  // clang-format on
}

std::string helpers_for(const std::string& code) {
  std::string text;
  for (const auto& [call, definition] : kHelpers) {
    // A parameter's name may end like a helper's, but no bracket follows it.
    if (code.find(call) != std::string::npos) text += definition;
  }
  return text;
}

}  // namespace flexplore::detail::codegen
