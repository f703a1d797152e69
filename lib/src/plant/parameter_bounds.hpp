#pragma once

#include <functional>
#include <string>
#include <vector>

#include "flexplore/estimate.hpp"
#include "flexplore/model.hpp"

namespace flexplore::detail {

/// The values that each parameter may take. Nothing allocates after construction.
class ParameterBounds {
 public:
  /// Throws BadInput for an unknown name, or for bounds that contradict each other.
  ParameterBounds(const Model& model, const std::vector<Bound>& bounds);
  /// Adds a parameter after the others.
  void append(double low, double high);

  [[nodiscard]] bool any() const { return !bounded_.empty(); }
  [[nodiscard]] const Vector& low() const { return low_; }
  [[nodiscard]] const Vector& high() const { return high_; }
  /// The parameters that are never learned: those with equal bounds, and a network's scales.
  [[nodiscard]] std::vector<int> fixed(const Model& model) const;
  [[nodiscard]] bool contain(VectorIn theta) const;

  void clamp(VectorOut theta) const { theta = theta.cwiseMax(low_).cwiseMin(high_); }
  /// Moves theta to the allowed value that fits the data best, as M measures that. So the other
  /// parameters make up for one that is held back.
  template <class Gram>
  void project(VectorOut theta, Gram& information) {
    project_by(theta, [&](Vector& column) { information.solve(column); });
  }

  /// Adds a warning if a parameter has come to rest on a bound.
  void warn(const Model& model, std::vector<std::string>& warnings) const;

 private:
  void project_by(VectorOut theta, const std::function<void(Vector&)>& solve);

  Vector low_, high_;
  std::vector<int> bounded_;
  Vector pushes_, column_;
};

}  // namespace flexplore::detail
