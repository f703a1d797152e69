#pragma once

#include "compiled/graph.hpp"
#include "flexplore/types.hpp"

namespace flexplore::detail {

/// Repeatable points, a z in each row, for a model whose units are unknown. Their entries range
/// from 1e-3 to 1e5, and many lie close to the numbers in the graph and in theta: a contact at x >
/// 2, or a table around 350 K, gives its place away.
Matrix far_test_points(const Graph& graph, VectorIn theta);

}  // namespace flexplore::detail
