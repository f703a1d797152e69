#include "model/test_points.hpp"

#include <cmath>
#include <set>

#include "flexplore/generator.hpp"

namespace flexplore::detail {
namespace {

constexpr Eigen::Index kFarPoints = 192;
constexpr double kLargestLandmark = 1e9;

/// The sizes above one that the model names.
std::vector<double> landmarks_of(const Graph& graph, VectorIn theta) {
  std::set<double> found;
  const auto add = [&](double value) {
    if (std::abs(value) > 1 && std::abs(value) < kLargestLandmark) found.insert(std::abs(value));
  };
  for (const Node& node : graph.nodes()) {
    if (reads_table(node.op)) continue;  // its entries are constants of the graph
    add(node.p);
    add(node.q);
  }
  for (const double value : theta) add(value);
  return {found.begin(), found.end()};
}

}  // namespace

Matrix far_test_points(const Graph& graph, VectorIn theta) {
  const std::vector<double> landmarks = landmarks_of(graph, theta);
  Generator generator(1);
  const auto any_scale = [&] { return std::pow(10, generator.uniform(-3, 5)); };
  Matrix points(kFarPoints, graph.input_count());
  for (Eigen::Index i = 0; i < points.rows(); ++i) {
    // The rows take turns: one scale for all entries, one for each, and landmarks. Every other row
    // is positive.
    const double shared = any_scale();
    for (double& value : points.row(i)) {
      if (i % 3 < 2 || landmarks.empty()) {
        value = (i % 3 == 0 ? shared : any_scale()) * generator.uniform(0.1, 1);
      } else if (generator.below(2) == 0) {
        value = generator.uniform(0, 1);
      } else {
        const double distance = std::pow(10, generator.uniform(-4, 0)) * generator.uniform(-1, 1);
        value = landmarks[generator.below(static_cast<int>(landmarks.size()))] * (1 + distance);
      }
      if (i % 2 == 1 && generator.below(2) == 0) value = -value;
    }
  }
  return points;
}

}  // namespace flexplore::detail
