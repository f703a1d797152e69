#include "model/roles.hpp"
#include "plan/policies/policies.hpp"

namespace flexplore::detail {

bool features_are_affine_in_inputs(const Model& model, const InputLimits& limits) {
  Generator generator(0);
  const int m = model.inputs();
  const int r = model.feature_width();
  Matrix points(3, model.states() + m);
  Matrix features(model.parameter_count(), 3 * r);
  Vector u(m);
  for (int trial = 0; trial < 3; ++trial) {
    for (int k = 0; k < model.states(); ++k) points.col(k).setConstant(generator.uniform(0.1, 0.9));
    limits.draw_extreme(generator, u);
    // A network that is yet to be scaled may be saturated by the plant's inputs, or deaf to them.
    if (trial == 0 && is_network(model)) u.setOnes();
    points.rightCols(m) << u.transpose(), 0.2 * u.transpose(), -0.6 * u.transpose();
    model.features(points, features);
    const auto bend = features.leftCols(r) - 2 * features.middleCols(r, r) + features.rightCols(r);
    if (bend.norm() > 1e-5 * features.norm()) return false;
  }
  return true;
}

}  // namespace flexplore::detail
