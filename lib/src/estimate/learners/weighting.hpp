#pragma once

#include <optional>

#include "estimate/learners/normal_equations.hpp"
#include "estimate/learners/scaling.hpp"
#include "estimate/learners/store.hpp"

namespace flexplore::detail {

/// What Gauss-Newton minimises: the squared residuals, each in units of its output's noise, plus a
/// Gaussian prior around the initial weights. Both are estimated from the data, so the result does
/// not depend on the plant's units. A given regularization turns that off.
struct Weighting {
  Weighting(Dynamics& dynamics, std::optional<double> given);

  /// Between two passes, takes in a change of the plant's range. Returns true if that has replaced
  /// the model's weights.
  bool follow_units(const Store& store);
  /// The prior and the normal equations are in parameters that are centred so.
  [[nodiscard]] const Centring& centring() const { return scaling.units().centring; }

  /// Chooses the weights from the last pass over the store, and starts the sums of the next.
  void begin_pass(const Store& store, int largest_block);
  void add_residual(int output, double relevance, double error, double rate) {
    residual_squares[output] += relevance * error * error;
    rate_squares[output] += relevance * rate * rate;
  }
  /// Chooses the prior from this pass.
  void end_pass(const NormalEquations& equations, double transitions);
  /// What a damping of one adds to the precision of a parameter's step.
  [[nodiscard]] double stiffness(int i) const { return std::max(prior[i], own_precision(i)); }

  /// theta minus the origin, centred. It is valid until the next call.
  const Vector& deviation(VectorIn theta);
  double penalty(VectorIn theta) { return prior.dot(deviation(theta).cwiseAbs2()); }

  Scaling scaling;
  std::optional<double> regularization;
  Vector origin, prior;
  Vector least_size;   ///< at which each parameter's value shows its unit
  Vector sensitivity;  ///< each parameter's effect on the rates
  Vector weights, residual_squares, rate_squares;
  double count = 0;  ///< the sum of the relevances

 private:
  /// One over a physical constant's starting value squared.
  [[nodiscard]] double own_precision(int i) const;
  [[nodiscard]] double signal_variance(Eigen::Index k) const {
    return std::max(rate_squares[k], residual_squares[k]) / count;
  }

  Vector deviation_;
};

}  // namespace flexplore::detail
