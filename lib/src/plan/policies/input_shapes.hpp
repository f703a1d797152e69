#pragma once

#include "plan/limits/input_limits.hpp"

namespace flexplore::detail {

/// What the inputs have told of their own shape: of a dead zone, saturation, or another gain in
/// each direction. Inputs at full amplitude cannot tell those rivals from the model's gain. Any
/// motion shows the other rivals. Nothing allocates after construction.
class InputShapes {
 public:
  /// Their gain is weighed against that of this many parameters. The limits must outlive it.
  InputShapes(const InputLimits& limits, int parameters);

  /// Takes an input that has been sent.
  void note(VectorIn u);

  /// A plan counts its inputs from here on.
  void begin_plan() { planned_.setZero(); }
  void plan(Eigen::Index input, double value, double samples) {
    planned_(level_of(input, value), input) += samples;
  }
  /// What they would add, as Information::gain counts it, times the rivals' small weight.
  [[nodiscard]] double gain() const;

  void serialize(Archive& archive);

 private:
  static constexpr int kLevels = 41;
  /// An offset and a gain, and then the rivals' sizes.
  static constexpr int kRivals = 4, kFeatures = 2 + kRivals;

  [[nodiscard]] Eigen::Index level_of(Eigen::Index input, double value) const;
  [[nodiscard]] double log_determinant(Eigen::Index input, bool with_plan) const;

  double weight_;
  Vector middle_, amplitude_;
  Matrix features_;          ///< a column for each level of each input
  Matrix counts_, planned_;  ///< a row for each level
};

}  // namespace flexplore::detail
