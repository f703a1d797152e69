#include "compiled/rules/factorizations.hpp"

#include <bit>
#include <limits>

namespace flexplore::detail::rules {
namespace {

/// A pivot below this share of its column, for each row, is what rounding leaves of a zero.
constexpr double kLostPivot = 2 * std::numeric_limits<double>::epsilon();
/// Up to this size, expanding a determinant costs no more than pivoting.
constexpr std::size_t kLargestExpansion = 6;

void require_mask(Scalar mask) { mask.graph->require(mask.node); }

void exchange_if(Scalar mask, Scalars& a, Scalars& b, std::size_t first) {
  for (std::size_t j = first; j < a.size(); ++j) {
    const Scalar kept = a[j];
    a[j] = where(mask, b[j], kept);
    b[j] = where(mask, kept, b[j]);
  }
}

/// Makes the upper half of A its U, and does the same to the rows of B. Returns the sign of the
/// permutation.
Scalar eliminate(Grid& a, Grid& b) {
  Scalar sign = a[0][0].constant(1);
  for (std::size_t k = 0; k < a.size(); ++k) {
    for (std::size_t i = k + 1; i < a.size(); ++i) {
      if (a[i][k].is_constant() && a[i][k].value() == 0) continue;
      const Scalar better = above(magnitude(a[i][k]), magnitude(a[k][k]));
      exchange_if(better, a[k], a[i], k);
      exchange_if(better, b[k], b[i], 0);
      sign = sign * better.apply(Op::Affine, -2, 1);
    }
    for (std::size_t i = k + 1; i < a.size(); ++i) {
      if (a[i][k].is_constant() && a[i][k].value() == 0) continue;
      const Scalar factor = a[i][k] / a[k][k];
      for (std::size_t j = k + 1; j < a.size(); ++j) a[i][j] = a[i][j] - factor * a[k][j];
      for (std::size_t j = 0; j < b[i].size(); ++j) b[i][j] = b[i][j] - factor * b[k][j];
    }
  }
  return sign;
}

/// By minors. It has no division, so it and its derivatives hold at a singular matrix too.
Scalar expand(const Grid& a) {
  // For each set of columns, the minor that they have in the first rows.
  Scalars minors(std::size_t{1} << a.size(), a[0][0].constant(0));
  minors[0] = a[0][0].constant(1);
  for (std::size_t set = 1; set < minors.size(); ++set) {
    const Scalars& row = a[std::popcount(set) - 1];
    for (std::size_t j = 0; j < a.size(); ++j) {
      const std::size_t column = std::size_t{1} << j;
      if ((set & column) == 0) continue;
      const Scalar term = row[j] * minors[set ^ column];
      minors[set] = std::popcount(set >> j) % 2 == 1 ? minors[set] + term : minors[set] - term;
    }
  }
  return minors.back();
}

}  // namespace

Grid transposed(const Grid& a) {
  Grid result(a[0].size());
  for (const Scalars& row : a) {
    for (std::size_t j = 0; j < row.size(); ++j) result[j].push_back(row[j]);
  }
  return result;
}

Grid identity_like(const Grid& a) {
  Grid result(a.size(), Scalars(a.size(), a[0][0].constant(0)));
  for (std::size_t i = 0; i < a.size(); ++i) result[i][i] = a[0][0].constant(1);
  return result;
}

Grid solve(Grid a, Grid b) {
  eliminate(a, b);
  for (std::size_t k = 1; k < a.size(); ++k) {
    Scalars sizes;
    for (std::size_t i = 0; i < k; ++i) sizes.push_back(magnitude(a[i][k]));
    const double share = kLostPivot * static_cast<double>(a.size());
    require_mask(above(magnitude(a[k][k]), share * sum(sizes)));
  }
  return solve_triangular(a, std::move(b), true);
}

Grid solve_triangular(const Grid& a, Grid b, bool upper, bool unit) {
  const auto row = [&](std::size_t step) { return upper ? a.size() - 1 - step : step; };
  for (std::size_t step = 0; step < a.size(); ++step) {
    const std::size_t i = row(step);
    if (!unit) require_mask(nonzero(a[i][i]));
    for (std::size_t j = 0; j < b[i].size(); ++j) {
      Scalar& x = b[i][j];
      for (std::size_t done = 0; done < step; ++done) x = x - a[i][row(done)] * b[row(done)][j];
      if (!unit) x = x / a[i][i];
    }
  }
  return b;
}

Grid cholesky(Grid a) {
  for (std::size_t i = 0; i < a.size(); ++i) {
    for (std::size_t j = 0; j <= i; ++j) {
      Scalar rest = a[i][j];
      for (std::size_t k = 0; k < j; ++k) rest = rest - a[i][k] * a[j][k];
      if (j == i)
        require_mask(above(rest, kLostPivot * static_cast<double>(i) * magnitude(a[i][i])));
      a[i][j] = j == i ? rest.apply(Op::Sqrt) : rest / a[j][j];
    }
    for (std::size_t j = i + 1; j < a.size(); ++j) a[i][j] = a[i][j].constant(0);
  }
  return a;
}

Scalar determinant(Grid a) {
  if (a.size() <= kLargestExpansion) return expand(a);
  Grid nothing(a.size());
  Scalar product = eliminate(a, nothing);
  for (std::size_t k = 0; k < a.size(); ++k) product = product * a[k][k];
  return product;
}

}  // namespace flexplore::detail::rules
