#pragma once

// What each ATen operator does to nodes. Whoever has a forward pass, in whatever form, describes
// each of its operators as a Call. A new operator is one entry in one of the tables.

#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <variant>

#include "compiled/rules/array.hpp"

namespace flexplore::detail::rules {

using Arrays = std::vector<std::optional<Array>>;
/// None; a number, an integer or a flag; a word; a list of integers; a tensor; a list of tensors.
using Argument = std::variant<std::monostate, double, std::string, Shape, Array, Arrays>;

/// One call of an operator, which PyTorch has accepted.
struct Call {
  struct Result {
    Shape shape;
    Type type = Type::real;
  };

  Graph& graph;
  /// All of them, in the order and under the names of the operator's schema.
  std::vector<std::pair<std::string, Argument>> arguments;
  std::vector<Result> results;

  /// None if the operator has no such argument.
  [[nodiscard]] const Argument& argument(std::string_view name) const;
  [[nodiscard]] bool has(std::string_view name) const { return argument(name).index() != 0; }
  [[nodiscard]] double number(std::string_view name, double otherwise) const;
  [[nodiscard]] Index integer(std::string_view name, Index otherwise = 0) const;
  [[nodiscard]] bool flag(std::string_view name) const { return number(name, 0) != 0; }
  [[nodiscard]] std::string word(std::string_view name) const;
  /// A list, a single integer, or none.
  [[nodiscard]] Shape integers(std::string_view name) const;

  /// A tensor or a number.
  [[nodiscard]] Array array(std::string_view name) const;
  [[nodiscard]] Array operand(std::size_t position) const;
  /// The same for an elementwise rule, which can also take x[mask].
  [[nodiscard]] Array elements(std::string_view name) const;
  [[nodiscard]] Array elements(std::size_t position) const;

  [[nodiscard]] Scalar constant(double value) const { return {&graph, graph.constant(value)}; }
  /// A result that no rule gives. It is NaN.
  [[nodiscard]] Array unknown() const;
  [[nodiscard]] const Shape& result_shape() const { return results.at(0).shape; }
};

/// The first results of a call: each in its order, or in a shape that broadcasts to it.
struct Results {
  Results(Array only) : arrays{std::move(only)} {}
  Results(Array first, Array second) : arrays{std::move(first), std::move(second)} {}
  std::vector<Array> arrays;
};

using Rule = std::function<Results(const Call&)>;
using Table = std::map<std::string, Rule>;

Table elementwise_rules();
Table reduction_rules();
Table indexing_rules();
Table matrix_rules();

/// The rule for an operator such as "add", or null.
const Rule* find_rule(const std::string& name);

/// Every result of the call, in its shape and type. Those that the rule does not give are NaN.
/// Throws Unsupported.
std::vector<Array> apply(const Rule& rule, const Call& call);

}  // namespace flexplore::detail::rules
