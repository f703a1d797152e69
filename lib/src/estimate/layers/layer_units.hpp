#pragma once

#include <vector>

#include "estimate/layers/layer_sweep.hpp"

namespace flexplore::detail {

/// Keeps the units of a network's layers at those of all data so far.
///
/// A layer sees each feature around its mean, in units of its spread. An output of a last layer has
/// the size at which it would supply a whole rate. Only the constructor allocates.
class LayerUnits {
 public:
  /// The layering must outlive it.
  LayerUnits(Layering& layering, int states, double dt);

  /// Counts the model's error at a transition that it has not learned yet.
  void see_error(VectorIn error);
  /// The model has been replaced, so its errors say nothing of the next one.
  void forget_errors();
  /// Counts a transition from x, which the sweep has just evaluated as its first point. Returns
  /// true if that evaluation is of no use in the new units.
  bool see(VectorIn x, VectorIn rate, LayerSweep& sweep);

  /// The transitions so far.
  [[nodiscard]] double seen() const { return seen_; }
  /// For each state, one over the RMS of its rate, or of its error if that is more.
  [[nodiscard]] const Vector& weights() const { return weights_; }
  [[nodiscard]] const Vector& state_variances() const { return state_variances_; }
  /// The mean squares of the latest errors, or infinity.
  [[nodiscard]] Vector noise_variances() const;
  /// Whether an input of a layer is a feature that has never moved.
  [[nodiscard]] bool is_idle(int layer, int input) const;

  void serialize(Archive& archive);

 private:
  struct Moments {
    Vector means, variances;  ///< of the inputs
    Matrix effects;           ///< the peak slope of each rate (row) in each output, if it is last
  };

  void measure_effects(LayerSweep& sweep);
  /// Returns the largest factor by which a unit has changed.
  double set_units();
  [[nodiscard]] double spread(int layer, int input) const;

  Layering& layering_;
  double dt_, seen_ = 0, errors_seen_ = 0;
  Vector state_means_, state_variances_;
  Vector rates_, errors_, latest_errors_;  ///< mean squares
  Vector weights_;
  std::vector<Moments> moments_;
  Matrix seeds_;
};

}  // namespace flexplore::detail
