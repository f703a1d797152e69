#pragma once

#include "plan/policies/policies.hpp"

namespace flexplore::detail {

/// The steps of the paper's rule. It linearises the next features in the input, v(u) = v + S u with
/// S = D B, and maximises v(u)' M^-1 v(u).
struct FlexRule {
  /// With room for the features' slopes along this many directions, of which S takes the first m.
  FlexRule(const Parts& parts, int most_directions);

  /// z = (Phi(x, s), s) for the sum s of u and the nominal input, and held = dz/du after one
  /// period.
  void expand_after(VectorIn x, VectorIn u);
  /// Holds the input for one more period of the linearised dynamics.
  void hold();
  /// The features at z, and their slopes along the first `count` directions.
  void differentiate(Eigen::Index count);
  /// Those under M^-1, with the outputs stacked: v, and then a column for each direction.
  Eigen::Map<Matrix> whiten(Eigen::Index count);
  /// The same for M = I.
  Eigen::Map<Matrix> stacked(Eigen::Index count) {
    return {features.data(), features.rows() * r, 1 + count};
  }
  /// Q = S' M^-1 S and b, such that the objective is u'Qu - 2b'u.
  void form_quadratic(MatrixIn whitened_columns);

  Dynamics& dynamics;
  Information& information;
  InputLimits& limits;
  Eigen::Index d, m, r;
  Vector z, next;
  Matrix held, slopes, directions, features, whitened, q;
  Vector b;
};

/// FLEX with the extensions that the default has.
std::shared_ptr<Policy> make_extended_flex(const Parts& parts);
/// The default if the parts have a layer gain.
std::shared_ptr<Policy> make_layer_flex(const Parts& parts);

/// Lists the fields of the extended rule, for a form of FLEX that has no use for them.
void serialize_as_rule(int inputs, int gentle, Archive& archive);

}  // namespace flexplore::detail
