#include "estimate/information/thinning.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

#include "flexplore/generator.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

constexpr Index kClusteredRows = 8192;

/// One row from each of equal stretches. Drawing it keeps a periodic task from being aliased.
std::vector<Index> sampled_rows(Index total) {
  const Index count = std::min(total, kClusteredRows);
  Generator generator(0);
  std::vector<Index> rows(count);
  for (Index i = 0; i < count; ++i) {
    const Index from = i * total / count, to = (i + 1) * total / count;
    rows[i] = from + generator.below(static_cast<int>(to - from));
  }
  return rows;
}

}  // namespace

// Each cluster starts from the point that is furthest from all others so far, in standard
// deviations. The member nearest to its mean stands for it.
void thin(const Matrix& rows, int most, Matrix& kept, Vector& shares) {
  if (rows.rows() == 0) return;
  const std::vector<Index> sampled = sampled_rows(rows.rows());
  const Index count = std::ssize(sampled);
  Matrix points(rows.cols(), count);
  for (Index i = 0; i < count; ++i) points.col(i) = rows.row(sampled[i]).transpose();
  for (auto values : points.rowwise()) {
    values.array() -= values.mean();
    values /= std::max(values.norm(), 1e-100);
  }

  std::vector<int> cluster_of(count);
  Vector distances = Vector::Constant(count, HUGE_VAL);
  int clusters = 0;
  for (Index seed = 0; clusters < most && distances.maxCoeff(&seed) > 0; ++clusters) {
    for (Index i = 0; i < count; ++i) {
      const double distance = (points.col(i) - points.col(seed)).squaredNorm();
      if (distance >= distances[i]) continue;
      distances[i] = distance;
      cluster_of[i] = clusters;
    }
  }

  Matrix sums = Matrix::Zero(rows.cols(), clusters);
  shares.setZero(clusters);
  for (Index i = 0; i < count; ++i) {
    sums.col(cluster_of[i]) += points.col(i);
    shares[cluster_of[i]] += 1;
  }
  kept.resize(clusters, rows.cols());
  distances.setConstant(HUGE_VAL);
  for (Index i = 0; i < count; ++i) {
    const int c = cluster_of[i];
    const double distance = (points.col(i) - sums.col(c) / shares[c]).squaredNorm();
    if (distance >= distances[c]) continue;
    distances[c] = distance;
    kept.row(c) = rows.row(sampled[i]);
  }
  shares /= static_cast<double>(count);
}

}  // namespace flexplore::detail
