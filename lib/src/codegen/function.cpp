// Writes a tape as straight-line C. Values go to v. For a Jacobian, the slope of each operation
// goes to s once, and then each direction in z is carried forward through t. Where most of
// that would be zeros, only the entries are written out, and the loop is kept for the points at
// which a zero meets an infinite slope. A second derivative takes three passes: one for each of
// its two directions, and one that also adds each operation's curvature along both.

#include "codegen/function.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <vector>

#include "codegen/primitives.hpp"
#include "codegen/text.hpp"
#include "compiled/jacobian.hpp"
#include "compiled/tape.hpp"

namespace flexplore::detail::codegen {
namespace {

constexpr std::string_view kFunction = R"(
static void `what`_values(pointers p, const real* x, const real* u, real* v, real* y) {
  (void)p, (void)x, (void)u, (void)v;
`values`}

static void `what`_at(pointers p, const real* x, const real* u, real* y) {
  real v[`v`];
  `what`_values(p, x, u, v, y);
}

`entries`static void `what`_slopes(pointers p, const real* x, const real* u, real* y, real* slopes) {
  real v[`v`], s[`s`], t[`t`];
  (void)s, (void)t;
`shortcut`  `what`_values(p, x, u, v, y);
`slopes`  for (long j = 0; j < NZ; ++j) {
    for (long i = 0; i < NZ; ++i) t[i] = (real)(i == j);
`tangents``columns`  }
}

/* x, u and y are each four vectors: the value, its slopes in two directions, and that in both. */
static void `what`_twice(pointers p, const real* x, const real* u, real* y) {
  real v[`v`], s[`s`], passes[3][`t`];
  const real *const a = passes[0], *const b = passes[1];
  (void)s, (void)a, (void)b;
  `what`_values(p, x, u, v, y);
`slopes`  for (long j = 1; j < 4; ++j) {
    real* const t = passes[j - 1];
    for (long i = 0; i < NZ; ++i) t[i] = i < NX ? x[j * NX + i] : u[j * NU + i - NX];
`curved tangents``passes`  }
}
)";

constexpr std::string_view kEntries = R"(/* Returns whether all slopes are finite. */
static int `what`_entries(pointers p, const real* x, const real* u, real* y, real* slopes) {
  real sum = 0;
  (void)p, (void)x, (void)u;
  for (long i = 0; i < `outputs`L * NZ; ++i) slopes[i] = 0;
`values`  for (long i = 0; i < `outputs`L * NZ; ++i) sum += slopes[i];
  return isfinite(sum);
}

)";

/// A compiler takes about a minute for a function of so many statements.
constexpr int kMostStatements = 40'000;

class TapeWriter {
 public:
  /// With `entries`, the graph is a Jacobian's, and each value is a variable of its own.
  TapeWriter(const Graph& graph, int states, Numbers& numbers,
             const std::vector<JacobianGraph::Entry>* entries = nullptr)
      : names_values_(entries != nullptr),
        graph_(graph),
        tape_(graph),
        numbers_(numbers),
        values_(tape_.slots),
        tangents_(tape_.slots),
        tangent_count_(graph.input_count()) {
    for (const auto& [slot, value] : tape_.constants) values_[slot] = numbers.literal(value);
    for (const auto& [slot, index] : tape_.inputs) {
      values_[slot] = index < states ? entry('x', index) : entry('u', index - states);
      tangents_[slot] = entry('t', index);
    }
    for (const Tape::Instruction& in : tape_.program) add_value(in);
    if (entries != nullptr) {
      write_entries(*entries);
      return;
    }
    for (const Tape::Instruction& in : tape_.moving_program) add_tangent(in);
    for (std::size_t k = 0; k < tape_.outputs.size(); ++k) {
      const int slot = tape_.outputs[k];
      value_code_ += fmt::format("  y[{}] = {};\n", k, values_[slot]);
      const std::string tangent = or_zero(tangents_[slot]);
      column_code_ += fmt::format("    slopes[{}L * NZ + j] = {};\n", k, tangent);
      pass_code_ += fmt::format("    y[j * {} + {}] = {};\n", tape_.outputs.size(), k, tangent);
    }
  }

  /// `sparse` is null, or the writer of the Jacobian's entries.
  [[nodiscard]] Code code(const std::string& what, const TapeWriter* sparse) const {
    // A statement in the loop takes a guard, and runs once for each direction.
    if (sparse != nullptr && (sparse->value_count_ > kMostStatements ||
                              2 * sparse->value_count_ > graph_.input_count() * tangent_count_)) {
      sparse = nullptr;
    }
    const std::string outputs = std::to_string(tape_.outputs.size());
    return {filled(kFunction,
                   {{"what", what},
                    {"entries", sparse == nullptr
                                    ? ""
                                    : filled(kEntries, {{"what", what},
                                                        {"outputs", outputs},
                                                        {"values", sparse->value_code_}})},
                    {"shortcut",
                     sparse == nullptr
                         ? ""
                         : fmt::format("  if ({}_entries(p, x, u, y, slopes)) return;\n", what)},
                    {"outputs", outputs},
                    {"v", std::to_string(std::max(value_count_, 1))},
                    {"s", std::to_string(std::max(slope_count_, 1))},
                    {"t", std::to_string(tangent_count_)},
                    {"values", value_code_},
                    {"slopes", slope_code_},
                    {"tangents", tangent_code_},
                    {"columns", column_code_},
                    {"curved tangents", curved_code_},
                    {"passes", pass_code_}}),
            2.0 * tape_.widest_layer + value_count_ + slope_count_ + 3.0 * tangent_count_ +
                (sparse == nullptr ? 0 : sparse->value_count_)};
  }

 private:
  static std::string entry(char array, int index) { return fmt::format("{}[{}]", array, index); }
  static std::string or_zero(const std::string& tangent) { return tangent.empty() ? "0" : tangent; }

  std::string expand(std::string_view pattern, const Tape::Instruction& in) {
    if (reads_table(in.op)) {
      const int first = static_cast<int>(in.p), size = static_cast<int>(in.q);
      const std::string table =
          size > 0 ? numbers_.pointer(graph_, first, first, first + size - 1) : "0";
      return filled(pattern, {{"table", fmt::format("{}, {}", table, size)}, {"a", values_[in.a]}});
    }
    const bool limits = in.op == Op::Clamp || in.op == Op::Saturate;
    return filled(pattern, {{"a", values_[in.a]},
                            {"b", values_[in.b]},
                            {"y", values_[in.out]},
                            {"p", limits ? numbers_.limit(in.p) : numbers_.literal(in.p)},
                            {"q", limits ? numbers_.limit(in.q) : numbers_.literal(in.q)}});
  }

  /// Multiplies the layer's inputs among `names` by its weights, and names the results.
  std::string product(const Layer& layer, bool with_bias, std::vector<std::string>& names,
                      char array, int& count) {
    std::string inputs;
    for (std::size_t i = 0; i < layer.inputs.size(); ++i) {
      inputs += i == 0 ? "" : i % 8 == 0 ? ",\n      " : ", ";
      inputs += or_zero(names[layer.inputs[i]]);
    }
    const int down = (layer.outputs - 1) * layer.output_stride;
    const int across = (static_cast<int>(layer.inputs.size()) - 1) * layer.input_stride;
    const std::string weights = numbers_.pointer(
        graph_, layer.weights, layer.weights + std::min(down, 0) + std::min(across, 0),
        layer.weights + std::max(down, 0) + std::max(across, 0));
    const std::string bias =
        with_bias && layer.bias >= 0
            ? numbers_.pointer(graph_, layer.bias, layer.bias, layer.bias + layer.outputs - 1)
            : "0";
    for (int o = 0; o < layer.outputs; ++o) names[layer.first_output + o] = entry(array, count++);
    return fmt::format("dense(&{}, {}, (const real[]){{{}}},\n      {}, {}, {}, {}, {});\n",
                       names[layer.first_output], layer.outputs, inputs, layer.inputs.size(),
                       weights, layer.output_stride, layer.input_stride, bias);
  }

  void add_value(const Tape::Instruction& in) {
    if (in.op == Op::Parameter) {
      values_[in.out] = numbers_.parameter(in.a);
    } else if (in.op == Op::Dense) {
      // The braces end the life of the list of inputs, so that layers share its memory.
      value_code_ +=
          "  {\n    " + product(tape_.layers[in.a], true, values_, 'v', value_count_) + "  }\n";
    } else {
      const bool scales = in.op == Op::Affine && in.q == 0;
      const std::string value = expand(scales ? "`p` * `a`" : formula_of(in.op).value, in);
      values_[in.out] =
          names_values_ ? fmt::format("v{}", value_count_++) : entry('v', value_count_++);
      value_code_ +=
          fmt::format("  {}{} = {};\n", names_values_ ? "const real " : "", values_[in.out], value);
    }
  }

  void write_entries(const std::vector<JacobianGraph::Entry>& entries) {
    const std::size_t outputs = tape_.outputs.size() - entries.size();
    for (std::size_t k = 0; k < outputs; ++k)
      value_code_ += fmt::format("  y[{}] = {};\n", k, values_[tape_.outputs[k]]);
    for (std::size_t k = outputs; const auto& [output, variable] : entries) {
      value_code_ += fmt::format("  slopes[{}L * NZ + {}] = {};\n", output,
                                 variable - graph_.parameter_count(), values_[tape_.outputs[k++]]);
    }
  }

  /// What one operand adds to the tangent, or nothing.
  std::string term(std::string_view slope, int operand, const Tape::Instruction& in) {
    const std::string& tangent = tangents_[operand];
    if (slope.empty() || tangent.empty()) return {};
    if (slope == "1") return tangent;
    if (slope == "-1") return "-" + tangent;
    std::string factor = expand(slope, in);
    if (slope.find_first_of(" (") != std::string_view::npos) {
      slope_code_ += fmt::format("  s[{}] = {};\n", slope_count_, factor);
      factor = entry('s', slope_count_++);
    }
    return fmt::format("chain({}, {})", tangent, factor);
  }

  /// What the operation's curvature adds along the directions a and b, or nothing.
  std::string curvature(const Tape::Instruction& in) {
    const auto [by_a_a, by_a_b, by_b_b] = curvature_of(in.op);
    std::string sum;
    const auto add = [&](std::string_view bend, int first, int second) {
      if (bend.empty() || tangents_[first].empty() || tangents_[second].empty()) return;
      const std::string both =
          fmt::format("chain(a{}, b{})", tangents_[first].substr(1), tangents_[second].substr(1));
      sum += (sum.empty() ? "" : " + ") +
             (bend == "1" ? both : fmt::format("chain({}, {})", both, expand(bend, in)));
    };
    add(by_a_a, in.a, in.a);
    add(by_a_b, in.a, in.b);
    add(by_a_b, in.b, in.a);
    add(by_b_b, in.b, in.b);
    return sum;
  }

  void add_tangent(const Tape::Instruction& in) {
    std::string statement, bend;
    if (in.op == Op::Dense) {
      statement = "    {\n      " +
                  product(tape_.layers[in.a], false, tangents_, 't', tangent_count_) + "    }\n";
    } else {
      const Formula formula = formula_of(in.op);
      const std::string first = term(formula.by_a, in.a, in), second = term(formula.by_b, in.b, in);
      if (first.empty() && second.empty()) return;
      bend = curvature(in);
      tangents_[in.out] = entry('t', tangent_count_++);
      statement = fmt::format("    {} = {}{}{};\n", tangents_[in.out], first,
                              first.empty() || second.empty() ? "" : " + ", second);
    }
    tangent_code_ += statement;
    curved_code_ += statement;
    if (!bend.empty())
      curved_code_ += fmt::format("    if (j == 3) {} += {};\n", tangents_[in.out], bend);
  }

  bool names_values_;
  const Graph& graph_;
  const Tape tape_;
  Numbers& numbers_;
  std::vector<std::string> values_, tangents_;  ///< each slot in C; a tangent is empty if zero
  int value_count_ = 0, slope_count_ = 0, tangent_count_;
  std::string value_code_, slope_code_, tangent_code_, curved_code_, column_code_, pass_code_;
};

}  // namespace

Code write_function(const std::string& what, const Graph& graph, int states, Numbers& numbers) {
  const TapeWriter whole(graph, states, numbers);
  std::optional<JacobianGraph> entries;
  if (graph.layers().empty() && in_scalars(graph))
    entries = jacobian_of(graph, graph.input_count(), false);
  std::optional<TapeWriter> sparse;
  try {
    if (entries) sparse.emplace(entries->graph, states, numbers, &entries->entries);
  } catch (const BadInput&) {
    sparse.reset();  // A product of constants is beyond float.
  }
  return whole.code(what, sparse ? &*sparse : nullptr);
}

}  // namespace flexplore::detail::codegen
