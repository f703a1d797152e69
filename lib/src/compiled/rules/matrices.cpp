// Products and linear algebra, on batches of matrices.

#include <algorithm>

#include "compiled/rules/call.hpp"
#include "compiled/rules/factorizations.hpp"

namespace flexplore::detail::rules {
namespace {

using Grids = std::vector<Grid>;

Scalars flattened(const Grid& grid) {
  Scalars values;
  for (const Scalars& row : grid) values.insert(values.end(), row.begin(), row.end());
  return values;
}

Array with_axis(Array array, Index from_end) {
  array.shape.insert(array.shape.end() - from_end, 1);
  return array;
}

/// Applies a formula to the matrices in the last two axes. The axes before those broadcast.
Array each_matrix(const std::vector<Array>& operands,
                  const std::function<Grid(const Grids&)>& formula) {
  Shape batch;
  for (const Array& operand : operands) {
    if (operand.values.empty() || operand.rank() < 2) throw Unsupported("of an empty tensor");
    batch = broadcast(batch, {operand.shape.begin(), operand.shape.end() - 2});
  }
  Array result;
  for_each_position(batch, [&](Shape at) {
    at.resize(batch.size() + 2);
    Index& i = at[batch.size()];
    Index& j = at.back();
    Grids in;
    for (const Array& operand : operands) {
      Grid& grid = in.emplace_back(operand.shape[operand.rank() - 2]);
      for (i = 0; i < std::ssize(grid); ++i) {
        for (j = 0; j < operand.shape.back(); ++j) grid[i].push_back(operand.at(at));
      }
    }
    const Grid out = formula(in);
    std::ranges::copy(flattened(out), std::back_inserter(result.values));
    result.shape = batch;
    result.shape.insert(result.shape.end(), {std::ssize(out), std::ssize(out[0])});
  });
  return result;
}

/// The size of a matrix that holds only parameters and constants, or else zero.
std::size_t weight_count(const Grid& grid) {
  const Scalars values = flattened(grid);
  const bool all = std::ranges::all_of(values, [](Scalar x) {
    return x.is_constant() || x.graph->nodes()[x.node].op == Op::Parameter;
  });
  return all ? values.size() : 0;
}

/// left right, plus a bias unless that is empty.
Grid matrix_product(const Grid& left, const Grid& right, const Grid& bias = {}) {
  // The side that holds the weights becomes the layer, applied to each vector of the other side.
  if (weight_count(left) > weight_count(right)) {
    return transposed(matrix_product(transposed(right), transposed(left),
                                     bias.empty() ? bias : transposed(bias)));
  }
  Graph* graph = left[0][0].graph;
  const std::vector<int> weights = nodes_of(flattened(transposed(right)));
  Grid result(left.size());
  for (std::size_t i = 0; i < left.size(); ++i) {
    const std::vector<int> shifts = bias.empty() ? std::vector<int>() : nodes_of(bias[i]);
    for (const int node : graph->product(weights, nodes_of(left[i]), shifts)) {
      result[i].push_back({graph, node});
    }
  }
  return result;
}

Array as_columns(const Array& array) { return array.rank() == 1 ? with_axis(array, 0) : array; }

/// mm, mv, dot and bmm.
Array multiply(const Call& call) {
  const Array left = call.operand(0);
  return each_matrix({left.rank() == 1 ? with_axis(left, 1) : left, as_columns(call.operand(1))},
                     [](const Grids& in) { return matrix_product(in[0], in[1]); });
}

/// addmm, addmv and baddbmm: beta self + alpha left right.
Array multiply_add(const Call& call) {
  const Array self = call.operand(0);
  const Array bias =
      as_columns(generate(call.result_shape(), [&](const Shape& at) { return self.at(at); }));
  const double alpha = call.number("alpha", 1);
  const double beta = call.number("beta", 1);
  const bool plain = alpha == 1 && beta == 1;
  const Array product = each_matrix(
      {call.operand(1), as_columns(call.operand(2)), bias},
      [&](const Grids& in) { return matrix_product(in[0], in[1], plain ? in[2] : Grid()); });
  if (plain) return product;
  return map({bias, product}, [&](const Scalars& in) { return beta * in[0] + alpha * in[1]; });
}

Array cross(const Call& call) {
  const Array a = call.operand(0);
  const Array b = call.operand(1);
  const Index axis = axis_of(call.integer("dim", -1), call.result_shape());
  return generate(call.result_shape(), [&](Shape next) {
    Shape last = next;
    next[axis] = (next[axis] + 1) % 3;
    last[axis] = (last[axis] + 2) % 3;
    return a.at(next) * b.at(last) - a.at(last) * b.at(next);
  });
}

/// The operators that end in _ex also give an error code. It is zero wherever the pass succeeds.
Results without_error(const Call& call, Array result) {
  return {std::move(result), {{}, {call.constant(0)}}};
}

Results solve_general(const Call& call) {
  const Array a = call.operand(0);
  const Array b = call.operand(1);
  const bool vectors = b.rank() == 1 || b.shape == Shape(a.shape.begin(), a.shape.end() - 1);
  const bool left = call.number("left", 1) != 0;
  return without_error(call, each_matrix({a, vectors ? with_axis(b, 0) : b}, [&](const Grids& in) {
                         return left ? solve(in[0], in[1])
                                     : transposed(solve(transposed(in[0]), transposed(in[1])));
                       }));
}

/// The same with the factors and the pivots, which stay unknown, before the error code.
Results solve_with_pivots(const Call& call) {
  Results results = solve_general(call);
  results.arrays.insert(results.arrays.begin() + 1, 2, call.unknown());
  return results;
}

Results invert(const Call& call) {
  return without_error(call, each_matrix({call.operand(0)}, [](const Grids& in) {
                         return solve(in[0], identity_like(in[0]));
                       }));
}

Grid transposed_if(bool wanted, const Grid& a) { return wanted ? transposed(a) : a; }

Results factor_cholesky(const Call& call) {
  const bool upper = call.flag("upper");
  return without_error(call, each_matrix({call.operand(0)}, [&](const Grids& in) {
                         return transposed_if(upper, cholesky(transposed_if(upper, in[0])));
                       }));
}

Grid solve_factored(const Call& call, const Grid& factor, const Grid& b) {
  const Grid lower = transposed_if(call.flag("upper"), factor);
  return solve_triangular(transposed(lower), solve_triangular(lower, b, false), true);
}

Array solve_with_triangle(const Call& call) {
  const bool right = !call.flag("left");
  return each_matrix({call.operand(0), call.operand(1)}, [&](const Grids& in) {
    return transposed_if(right,
                         solve_triangular(transposed_if(right, in[0]), transposed_if(right, in[1]),
                                          call.flag("upper") != right, call.flag("unitriangular")));
  });
}

Array determinants(const Call& call, Scalar (*then)(Scalar)) {
  return each_matrix({call.operand(0)},
                     [&](const Grids& in) { return Grid{Scalars{then(determinant(in[0]))}}; });
}

}  // namespace

Table matrix_rules() {
  using C = const Call&;
  using S = Scalar;
  const Rule plain_determinant = [](C c) { return determinants(c, [](S x) { return x; }); };
  const Rule signed_logarithm = [](C c) {
    return Results(determinants(c, [](S x) { return x.apply(Op::Sign); }),
                   determinants(c, [](S x) { return magnitude(x).apply(Op::Log); }));
  };
  return {
      {"mm", multiply},
      {"mv", multiply},
      {"dot", multiply},
      {"vdot", multiply},
      {"bmm", multiply},
      {"addmm", multiply_add},
      {"addmv", multiply_add},
      {"baddbmm", multiply_add},
      {"linalg_cross", cross},

      {"linalg_solve", solve_general},
      {"linalg_solve_ex", solve_general},
      {"_linalg_solve_ex", solve_with_pivots},
      {"linalg_inv", invert},
      {"linalg_inv_ex", invert},
      {"cholesky", factor_cholesky},
      {"linalg_cholesky", factor_cholesky},
      {"linalg_cholesky_ex", factor_cholesky},
      {"cholesky_solve",
       [](C c) {
         return each_matrix({c.operand(1), c.operand(0)},
                            [&](const Grids& in) { return solve_factored(c, in[0], in[1]); });
       }},
      {"cholesky_inverse",
       [](C c) {
         return each_matrix({c.operand(0)}, [&](const Grids& in) {
           return solve_factored(c, in[0], identity_like(in[0]));
         });
       }},
      {"linalg_solve_triangular", solve_with_triangle},
      {"linalg_det", plain_determinant},
      {"_linalg_det", plain_determinant},
      {"linalg_slogdet", signed_logarithm},
      {"_linalg_slogdet", signed_logarithm},
  };
}

}  // namespace flexplore::detail::rules
