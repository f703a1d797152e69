#include "compiled/machine/listing.hpp"

#include <algorithm>
#include <bit>
#include <map>
#include <tuple>

#include "support/aligned.hpp"

namespace flexplore::detail::machine {
namespace {

class Lowering {
 public:
  Lowering(const Graph& graph, Listing& listing)
      : nodes_(graph.nodes()),
        listing_(listing),
        uses_(nodes_.size()),
        depths_(nodes_.size()),
        varies_(nodes_.size()),
        values_(nodes_.size(), -1) {
    for (const int output : graph.outputs) ++uses_[output];
    for (auto i = std::ssize(nodes_) - 1; i >= 0; --i) {
      if (uses_[i] > 0) for_each_operand(graph, nodes_[i], [&](int operand) { ++uses_[operand]; });
    }
    // Operators of one kind that do not wait for each other share a call, and so its vectors.
    std::map<std::tuple<bool, int, Op, double, double>, std::vector<int>> blocks;
    for (int i = 0; i < std::ssize(nodes_); ++i) {
      const Node& node = nodes_[i];
      varies_[i] = node.op == Op::Input;
      for_each_operand(graph, node, [&](int operand) {
        varies_[i] = varies_[i] || varies_[operand];
        depths_[i] = std::max(depths_[i], depths_[operand]);
      });
      if (uses_[i] > 0 && is_called(node.op))
        blocks[{varies_[i], ++depths_[i], node.op, node.p, node.q}].push_back(i);
    }
    for (const auto& block : blocks) call(block.second);

    std::multimap<int, int> outputs;
    for (int k = 0; k < std::ssize(graph.outputs); ++k) outputs.emplace(graph.outputs[k], k);
    for (int i = 0; i < std::ssize(nodes_); ++i) {
      // A product with one use waits for it, since a sum can take it in.
      if (uses_[i] == 0 || (uses_[i] == 1 && is_product(i) && !outputs.contains(i))) continue;
      const int value = value_of(i);
      for (auto [at, end] = outputs.equal_range(i); at != end; ++at)
        keep(value, listing.first_output + at->second, varies_[i]);
    }
  }

 private:
  static bool is_called(Op op) {
    using enum Op;
    constexpr std::array kInline{Affine,   Quotient, Square, Sqrt,    Root,  Abs,      Clamp,
                                 Saturate, Leaky,    Detach, Sign,    Floor, Trunc,    Round,
                                 Greater,  AtLeast,  Equal,  Unequal, Add,   Subtract, Multiply,
                                 Divide,   Gate,     Max,    Min};
    return op > Dense && std::ranges::count(kInline, op) == 0;
  }

  [[nodiscard]] bool is_product(int index) const {
    const Node& node = nodes_[index];
    return node.op == Op::Multiply || node.op == Op::Square ||
           (node.op == Op::Affine && node.q == 0);
  }

  int given(int row) {
    listing_.steps.push_back({.place = row});
    step_varies_.push_back(false);
    return static_cast<int>(listing_.steps.size()) - 1;
  }

  int constant(double number) {
    const auto [entry, added] = constants_.try_emplace(std::bit_cast<std::uint64_t>(number));
    if (added) {
      listing_.constants.emplace_back(listing_.rows, number);
      entry->second = given(listing_.rows++);
    }
    return entry->second;
  }

  int append(const Step& step, bool varies) {
    const auto index = static_cast<int>(listing_.steps.size());
    listing_.steps.push_back(step);
    step_varies_.push_back(varies);
    (varies ? listing_.body : listing_.preparation).push_back(index);
    return index;
  }

  void keep(int value, int row, bool varies) {
    append({Code::keep, {varies ? handed_over(value) : value, -1, -1}, row}, varies);
  }

  /// A value as the body sees it. One from the preparation must go through memory.
  int handed_over(int value) {
    if (value < 0 || step_varies_[value] || listing_.steps[value].code == Code::given) return value;
    const auto [entry, added] = handed_.try_emplace(value);
    if (added) {
      append({Code::keep, {value, -1, -1}, listing_.rows}, false);
      entry->second = given(listing_.rows++);
    }
    return entry->second;
  }

  int emit(Code code, int a, int b = -1, int c = -1) {
    Step step{code, {a, b, c}};
    const bool varies = std::ranges::any_of(
        step.operands, [&](int operand) { return operand >= 0 && step_varies_[operand]; });
    for (int& operand : step.operands) operand = varies ? handed_over(operand) : operand;
    return append(step, varies);
  }

  /// Returns the first row of so many, aligned as the interpreter's vectors need.
  int reserve(int count) {
    const int unit = static_cast<int>(kLaneBlock) / listing_.lanes;
    const int first = (listing_.rows + unit - 1) / unit * unit;
    listing_.rows = first + padded(count * listing_.lanes) / listing_.lanes;
    // The padding is a number at which every operator takes its fast path.
    for (int row = first + count; row < listing_.rows; ++row)
      listing_.constants.emplace_back(row, 0.5);
    return first;
  }

  void call(const std::vector<int>& block) {
    const Node& kind = nodes_[block[0]];
    const bool varies = varies_[block[0]];
    const int count = static_cast<int>(block.size()), lanes = listing_.lanes;
    const int a = reserve(count), b = is_binary(kind.op) ? reserve(count) : a, out = reserve(count);
    for (int i = 0; i < count; ++i) {
      keep(value_of(nodes_[block[i]].a), a + i, varies);
      if (is_binary(kind.op)) keep(value_of(nodes_[block[i]].b), b + i, varies);
    }
    append({.code = Code::call, .place = static_cast<int>(listing_.calls.size())}, varies);
    listing_.calls.push_back({{kind.op, out * lanes, a * lanes, b * lanes, kind.p, kind.q},
                              static_cast<std::size_t>(count) * lanes,
                              lanes == 1});
    for (int i = 0; i < count; ++i) {
      values_[block[i]] = given(out + i);
      step_varies_.back() = varies;
    }
  }

  /// Lowers what the node waits for first, without recursion, since a sum may be very long.
  int value_of(int index) {
    for (std::vector<int> pending{index}; !pending.empty();) {
      const int top = pending.back();
      const std::size_t before = pending.size();
      const auto await = [&](int operand) {
        if (values_[operand] < 0) pending.push_back(operand);
      };
      const auto await_operands = [&](int user, int but) {
        const Node& node = nodes_[user];
        if (node.op > Op::Dense && node.a != but) await(node.a);
        if (is_binary(node.op) && node.b != but) await(node.b);
      };
      if (values_[top] < 0) {
        const int product = fused_into(top);
        await_operands(top, product);
        if (product >= 0) await_operands(product, -1);
        if (pending.size() > before) continue;
        values_[top] = product >= 0 ? fuse(top, product) : lower(nodes_[top]);
      }
      pending.pop_back();
    }
    return values_[index];
  }

  /// The operand of a sum that needs no instruction of its own, or -1.
  [[nodiscard]] int fused_into(int index) const {
    const Node& node = nodes_[index];
    const bool shifts = node.op == Op::Affine && std::abs(node.p) == 1 && node.q != 0;
    if (node.op != Op::Add && node.op != Op::Subtract && !shifts) return -1;
    for (const int operand : {node.a, shifts ? node.a : node.b}) {
      if (uses_[operand] == 1 && values_[operand] < 0 && is_product(operand) &&
          varies_[operand] == varies_[index]) {
        return operand;
      }
    }
    return -1;
  }

  int fuse(int index, int product) {
    const Node &sum = nodes_[index], &factors = nodes_[product];
    const int a = values_[factors.a];
    const int b = factors.op == Op::Square   ? a
                  : factors.op == Op::Affine ? constant(factors.p)
                                             : values_[factors.b];
    if (sum.op == Op::Affine)
      return emit(sum.p == 1 ? Code::plus : Code::from, a, b, constant(sum.q));
    const Code code = sum.op == Op::Add ? Code::plus : product == sum.a ? Code::minus : Code::from;
    return emit(code, a, b, values_[product == sum.a ? sum.b : sum.a]);
  }

  int lower(const Node& node) {
    using enum Code;
    if (node.op == Op::Constant) return constant(node.p);
    if (node.op == Op::Parameter) return this->given(node.a);
    if (node.op == Op::Input) {
      const int input = this->given(listing_.first_input + node.a);
      step_varies_.back() = true;
      return input;
    }
    const int a = values_[node.a], b = is_binary(node.op) ? values_[node.b] : -1;
    const auto one_if = [&](Code test, int x, int y) {
      const int mask = emit(test, x, y);
      return emit(both, mask, constant(1));
    };
    const auto with_nan = [&](int result) { return emit(either, result, emit(unequal, a, a)); };
    // clang-format off
    switch (node.op) {
      case Op::Affine: {
        if (node.p == 1) return emit(add, a, constant(node.q));
        const int scale = constant(node.p);
        return node.q == 0 ? emit(multiply, a, scale) : emit(plus, a, scale, constant(node.q));
      }
      case Op::Clamp: case Op::Saturate: {
        const int raised = emit(max, constant(node.p), a);
        return emit(min, constant(node.q), raised);
      }
      case Op::Leaky: {
        const int rises = emit(below, constant(0), a), kept = emit(both, rises, a);
        return emit(either, kept, emit(unless, rises, emit(multiply, a, constant(node.p))));
      }
      case Op::Sign: {
        const int rises = one_if(below, constant(0), a);
        return emit(subtract, rises, one_if(below, a, constant(0)));
      }
      case Op::Quotient: return emit(divide, a, constant(node.p));
      case Op::Square: return emit(multiply, a, a);
      case Op::Sqrt: case Op::Root: return emit(sqrt, a);
      case Op::Abs: return emit(unless, constant(-0.0), a);
      case Op::Floor: return emit(floor, a);
      case Op::Trunc: return emit(trunc, a);
      case Op::Round: return emit(round, a);
      case Op::Greater: return one_if(below, b, a);
      case Op::AtLeast: return one_if(up_to, b, a);
      case Op::Equal: return one_if(equal, a, b);
      case Op::Unequal: return one_if(unequal, a, b);
      case Op::Add: return emit(add, a, b);
      case Op::Subtract: return emit(subtract, a, b);
      case Op::Multiply: return emit(multiply, a, b);
      case Op::Divide: return emit(divide, a, b);
      case Op::Gate: return emit(both, emit(unequal, a, constant(0)), b);
      case Op::Max: return with_nan(emit(max, a, b));
      case Op::Min: return with_nan(emit(min, a, b));
      default: return a;  // Op::Detach
    }
    // clang-format on
  }

  const std::vector<Node>& nodes_;
  Listing& listing_;
  std::vector<int> uses_;
  std::vector<int> depths_;   ///< the most calls on a path to each node
  std::vector<bool> varies_;  ///< it depends on an input
  std::vector<int> values_;   ///< the step of each node, or -1
  std::vector<bool> step_varies_;
  std::map<std::uint64_t, int> constants_;
  std::map<int, int> handed_;
};

}  // namespace

Listing::Listing(const Graph& graph, int width)
    : lanes(width),
      first_input(graph.parameter_count()),
      first_output(first_input + graph.input_count()),
      rows(first_output + static_cast<int>(graph.outputs.size())) {
  const Lowering lowering(graph, *this);
}

}  // namespace flexplore::detail::machine
