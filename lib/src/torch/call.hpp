#pragma once

#include <ATen/ATen.h>
#include <ATen/core/dispatch/Dispatcher.h>

#include <functional>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "compiled/graph.hpp"

namespace flexplore::detail {

/// The node behind each element of a tensor, as an int64 tensor of the same shape. LibTorch's own
/// broadcasting and indexing then apply to nodes.
using Nodes = at::Tensor;

/// Thrown by a rule for a form of its operator that it does not cover.
struct Unsupported : std::runtime_error {
  using std::runtime_error::runtime_error;
};

/// One call of an ATen operator, as a rule sees it. Arguments go by their names in its schema.
struct Call {
  Graph& graph;
  const c10::OperatorHandle& handle;
  const std::vector<c10::IValue>& arguments;
  std::function<Nodes(const at::Tensor&)> nodes_of;
  std::function<bool(const at::Tensor&)> varies;

  /// None if the operator has no such argument.
  [[nodiscard]] c10::IValue argument(std::string_view name) const;
  [[nodiscard]] bool has(std::string_view name) const;
  [[nodiscard]] double number(std::string_view name, double otherwise) const;
  /// A tensor or a scalar.
  [[nodiscard]] Nodes nodes(const c10::IValue& value) const;
  [[nodiscard]] Nodes nodes(const char* name) const { return nodes(argument(name)); }
  [[nodiscard]] Nodes operand(std::size_t position) const { return nodes(arguments[position]); }
};

/// Returns the nodes of the result: in its order, or in a shape that broadcasts to it.
using Rule = std::function<Nodes(const Call&)>;

/// The rule for an operator such as "add", or null.
const Rule* find_rule(const std::string& name);

}  // namespace flexplore::detail
