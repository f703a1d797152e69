#pragma once

#include <optional>
#include <vector>

#include "compiled/graph.hpp"

namespace flexplore::detail {

/// The same function without dense layers. Nothing if those hold too many weights to write out, or
/// if it reads a table.
std::optional<Graph> in_scalars(const Graph& graph);

/// A function with those of its first derivatives that are not always zero.
struct JacobianGraph {
  struct Entry {
    int output;
    int variable;  ///< counts through theta, and then through the inputs
  };

  Graph graph;  ///< its outputs are the function's, and then the entries
  std::vector<Entry> entries;
};

/// Differentiates a graph of scalars in its first `inputs` inputs, and in theta if that is wanted.
/// Nothing if the result is too large. Where a zero meets a slope that is not finite, the entry is
/// NaN, while the interpreter gives zero.
std::optional<JacobianGraph> jacobian_of(const Graph& graph, int inputs, bool in_theta);

}  // namespace flexplore::detail
