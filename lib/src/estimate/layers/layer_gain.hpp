#pragma once

#include <vector>

#include "estimate/layers/layer_survey.hpp"

namespace flexplore::detail {

/// What a transition at a point would teach a network's layers, from their inputs alone.
///
/// For each layer it is the increase of log det A, times the point's relevance. That is how much
/// the wanted points vary along A^-1 a, the direction that the point informs, over how much the
/// data do. The model's errors have no part in it, so noise attracts nothing. Only the constructor
/// allocates.
class LayerGain {
 public:
  /// The most points in a call of add_gains.
  static constexpr int kPoints = LayerSurvey::kMostPoints;

  /// The target has a wanted point (x, u) in each row, or none. The other arguments must outlive
  /// it. Throws BadInput if the model cannot be evaluated at any point of the target.
  LayerGain(LayerSurvey& survey, Dynamics& dynamics, GramInverse& information, Matrix target);

  [[nodiscard]] bool has_target() const { return target_.rows() > 0; }
  [[nodiscard]] const Matrix& target() const { return target_; }
  /// Without a target, counts this point among the wanted ones.
  void want(VectorIn z, Generator& generator);

  /// Catches up with the model. Call it in each step that asks for gains.
  void aim(Generator& generator);
  /// Adds the gain of each point (x, u).
  void add_gains(MatrixIn points, VectorOut gains);
  /// The rate of one state at each of those points.
  [[nodiscard]] auto rates(int state) { return survey_.network().rates(state); }

  [[nodiscard]] const Vector& state_variances() const { return survey_.units().state_variances(); }

  void serialize(Archive& archive);

 private:
  LayerSurvey& survey_;
  GramInverse& information_;
  Matrix target_;
  Transitions ordinary_;
  double offered_ = 0, aimed_ = 0;
  std::vector<Floats> wanted_;  ///< for each layer, the mean of a a' over the wanted points
  Matrix points_;
  Floats whitened_, solved_, work_;
};

}  // namespace flexplore::detail
