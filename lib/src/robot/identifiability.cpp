#include "robot/identifiability.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "compiled/derivatives.hpp"
#include "robot/equations.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

/// A column that leaves less than this share of the largest is a sum of others, to rounding.
constexpr double kDependent = 1e-8;
constexpr int kMoments = 10;

/// Goes through the columns in order, and keeps those that the earlier ones do not span.
struct Span {
  explicit Span(const Matrix& columns) : basis(columns.rows(), 0) {
    const double largest = columns.colwise().norm().maxCoeff();
    for (Index j = 0; j < columns.cols(); ++j) {
      Vector rest = columns.col(j);
      // The second pass takes out what rounding has left.
      for (int pass = 0; pass < 2; ++pass) rest -= basis * (basis.transpose() * rest);
      if (!(rest.norm() > kDependent * largest)) continue;
      basis.conservativeResize(Eigen::NoChange, basis.cols() + 1);
      basis.rightCols(1) = rest.normalized();
      kept.push_back(j);
    }
    const Matrix along = basis.transpose() * columns;
    triangle = along(Eigen::all, kept);
    shares = triangle.triangularView<Eigen::Upper>().solve(along);
  }

  Matrix basis, triangle;  ///< their product is the kept columns
  std::vector<Index> kept;
  Matrix shares;  ///< the kept columns times this are all the columns
};

/// The forces that one entry of moments_graph causes for each unit of itself, at random motions.
Vector regressor_of(const Mechanism& mechanism, Index entry, const Matrix& points) {
  const auto n = std::ssize(mechanism.joints);
  std::vector<Moments> links(n);
  if (entry >= n) {
    const Body& body = mechanism.bodies[(entry - n) / kMoments];
    const auto unit = [&](Index k) { return Scaled((entry - n) % kMoments == k ? 1 : 0); };
    Moments own{unit(0), {unit(1), unit(2), unit(3)}, {}};
    own.inertia << unit(4), unit(7), unit(8), unit(7), unit(5), unit(9), unit(8), unit(9), unit(6);
    links[body.link] = own.moved(body.axes.cast<Scaled>(), body.origin.cast<Scaled>());
  }
  Vector forces(points.cols() * n);
  for (Index i = 0; const auto& point : points.colwise()) {
    const Terms accelerations(point.end() - n, point.end());
    Terms found = inverse_dynamics(mechanism, links, {point.begin(), point.end()}, accelerations);
    if (entry < n) found[entry] += accelerations[entry];
    for (const Scaled& force : found) forces[i++] = force.factor;
  }
  return forces;
}

}  // namespace

/// Gauss-Newton steps keep the rates at random points, and go back along all that leaves them
/// alone.
Vector nearest_alike(const Robot& robot, VectorIn theta) {
  constexpr int kIterations = 50;
  constexpr double kSettled = 1e-10;
  const Index n = theta.size(), d = robot.states(), count = std::max<Index>(n, 16);
  Vector given = theta.cwiseMax(robot.lowest);
  if (given == robot.theta) return given;
  const auto engine =
      make_compiled_engine(rate_graph(robot), full_sparsity(robot.states(), static_cast<int>(n)));
  const Mechanism mechanism = mechanism_at(robot, given);
  Generator generator(0);
  Matrix points(count, d + robot.inputs()), wanted(count, d), rates = wanted, slopes(n, count * d);
  for (auto point : points.rowwise()) point = draw_point(mechanism, generator).transpose();
  engine->set_parameters(given);
  engine->predict(points, wanted);
  const Vector weights =
      (1 / (wanted.colwise().norm().array() + 1e-100)).transpose().replicate(count, 1);

  Vector found = given;
  for (int iteration = 0; iteration < kIterations; ++iteration) {
    engine->set_parameters(found);
    engine->predict(points, rates);
    engine->features(points, slopes);
    const Span span(weights.asDiagonal() * slopes.transpose() * robot.sizes.asDiagonal());
    if (span.kept.empty() || std::ssize(span.kept) == n) break;
    const Vector errors = weights.cwiseProduct((wanted - rates).transpose().reshaped());
    const Vector away = (found - robot.theta).cwiseQuotient(robot.sizes);
    // The shortest vector with the wanted sums.
    const Vector sums = span.shares * away + span.triangle.triangularView<Eigen::Upper>().solve(
                                                 span.basis.transpose() * errors);
    const Span rows(span.shares.transpose());
    if (std::ssize(rows.kept) < sums.size()) break;
    const Vector nearest =
        rows.basis * rows.triangle.transpose().triangularView<Eigen::Lower>().solve(sums);
    const Vector step =
        (nearest - away) / std::max(1.0, 4 * (nearest - away).cwiseAbs().maxCoeff());
    found = (found + step.cwiseProduct(robot.sizes)).cwiseMax(robot.lowest);
    if (errors.norm() > kSettled || step.norm() > std::sqrt(kSettled)) continue;
    return ((found - robot.theta).array().abs() < kSettled * robot.sizes.array())
        .select(robot.theta, found);
  }
  return given;
}

bool is_in_combinations(const Robot& robot, Index entry) {
  for (const Unknown& unknown : robot.unknowns) {
    if ((entry -= unknown.is_learned ? unknown.values.size() : 0) >= 0) continue;
    return unknown.field >= Unknown::kMass &&
           std::ranges::any_of(robot.unknowns, [&](const Unknown& other) {
             return other.field == Unknown::kShape && other.owner == unknown.owner;
           });
  }
  return false;
}

std::vector<Combination> combinations_of(const Robot& robot, VectorIn theta) {
  constexpr std::array kNames{"mass", "mx", "my", "mz", "Ixx", "Iyy", "Izz", "Ixy", "Ixz", "Iyz"};
  const Mechanism& mechanism = robot.mechanism;
  const auto n = std::ssize(mechanism.joints);
  std::vector<std::pair<Index, std::string>> entries;
  for (const bool of_bodies : {true, false}) {
    for (const Unknown& unknown : robot.unknowns) {
      const std::string stem = unknown.name.substr(0, unknown.name.rfind("shape"));
      // Inertias come first, so that the masses of later links are put down to them.
      for (int k = kMoments - 1; k >= 0 && of_bodies && unknown.field == Unknown::kShape; --k)
        entries.emplace_back(n + Index{kMoments} * unknown.owner + k, stem + kNames.at(k));
      if (!of_bodies && !entries.empty() && unknown.field == Unknown::kArmature)
        entries.emplace_back(unknown.owner, unknown.name);
    }
  }
  if (entries.empty()) return {};

  Generator generator(0);
  const Index count = 2 * std::ssize(entries) / n + kMoments;
  const Matrix points = Matrix::NullaryExpr(3 * n, count, [&] { return generator.uniform(-2, 2); });
  Matrix regressor(count * n, entries.size());
  for (Index j = 0; j < regressor.cols(); ++j)
    regressor.col(j) = regressor_of(mechanism, entries[j].first, points);
  const Span span(regressor);

  const Graph graph = moments_graph(robot);
  const auto outputs = static_cast<int>(graph.outputs.size());
  const auto engine = make_compiled_engine(graph, full_sparsity(outputs, graph.parameter_count()));
  Matrix moments(1, outputs), slopes(theta.size(), outputs);
  engine->set_parameters(theta);
  engine->predict(Matrix::Zero(1, 1), moments);
  engine->features(Matrix::Zero(1, 1), slopes);

  std::vector<Combination> all;
  for (const auto& shares : span.shares.rowwise()) {
    Combination& sum = all.emplace_back(Combination{{}, 0, Vector::Zero(theta.size())});
    for (Index j = 0; j < shares.size(); ++j) {
      if (std::abs(shares[j]) < kDependent) continue;
      const auto& [entry, name] = entries[j];
      sum.value += shares[j] * moments(entry);
      sum.slopes += shares[j] * slopes.col(entry);
      const std::string factor = fmt::format("{:.6g} ", std::abs(shares[j]));
      sum.name += (sum.name.empty() ? ""
                   : shares[j] < 0  ? " - "
                                    : " + ") +
                  (factor == "1 " ? "" : factor) + name;
    }
  }
  return all;
}

}  // namespace flexplore::detail
