#pragma once

// The Kalman filter's recursion for the state's covariance P, and for the sensitivity S of its
// estimate to the parameters, which has a column for each state.
//
// The arguments are Eigen matrices, arrays or blocks. Their entries are doubles, or else arrays of
// lanes, which run several filters side by side. Nothing allocates, and no output may overlap
// another argument.

#include <Eigen/Core>
#include <cmath>

#include "support/product.hpp"

namespace flexplore::detail::kalman {

/// after += before A'.
///
/// With the step's Jacobian in the state as A, and that in the parameters in `after`, this is the
/// time update of S. With a sensor's row H as A, and the sensor's own slope in the parameters in
/// `after`, it gives the predicted reading's whole slope in them: its feature.
template <class Jacobian, class Before, class After>
void propagate(const Jacobian& a, const Before& before, After&& after) {
  add_product(after, before, a.transpose());
}

/// P = A P A', exactly symmetric. `scratch` is as large as P.
template <class Jacobian, class Covariance, class Scratch>
void predict_covariance(const Jacobian& a, Covariance&& p, Scratch& scratch) {
  const Eigen::Index d = a.rows();
  const auto each_pair = [&](const auto& visit) {
    for (Eigen::Index k = 0; k < d; ++k) {
      for (Eigen::Index l = 0; l <= k; ++l) visit(k, l);
    }
  };
  each_pair([&](auto k, auto l) { scratch(k, l) = scratch(l, k) = 0; });
  propagate(a, p, scratch);
  each_pair([&](auto k, auto l) {
    std::swap(scratch(k, l), scratch(l, k));
    p(k, l) = p(l, k) = 0;
  });
  propagate(a, scratch, p);
  each_pair([&](auto k, auto l) { p(l, k) = p(k, l); });
}

/// The same, with an independent disturbance of each state, of these variances.
template <class Jacobian, class Variances, class Covariance, class Scratch>
void predict_covariance(const Jacobian& a, const Variances& disturbance, Covariance&& p,
                        Scratch& scratch) {
  predict_covariance(a, p, scratch);
  for (Eigen::Index k = 0; k < a.rows(); ++k) p(k, k) += disturbance(k);
}

/// Returns H P H' + noise for a sensor's row H, and sets cross = P H'. The Kalman gain is `cross`
/// over that variance. H is given as a column, and may leave out the last states.
template <class Row, class Covariance, class Cross>
typename Cross::Scalar innovation_variance(const Row& h, double noise, const Covariance& p,
                                           Cross& cross) {
  static_assert(Row::ColsAtCompileTime == 1);
  using Number = Cross::Scalar;
  using std::abs;
  for (Eigen::Index k = 0; k < cross.size(); ++k) cross(k) = 0;
  add_product(cross, p.leftCols(h.size()), h);
  Number variance = cross(0) * h(0);
  for (Eigen::Index k = 1; k < h.size(); ++k) variance += cross(k) * h(k);
  return abs(variance) + noise;  // rounding may have taken it below zero
}

/// The measurement update of P and S for one reading. An infinite variance changes neither.
template <class Cross, class Feature, class Covariance, class Sensitivity>
void update(const Cross& cross, const typename Cross::Scalar& variance, const Feature& feature,
            Covariance&& p, Sensitivity&& s) {
  using std::abs;
  const typename Cross::Scalar factor = -1 / variance;
  add_product(s, feature, cross.transpose(), factor);
  add_product(p, cross, cross.transpose(), factor);
  for (Eigen::Index k = 0; k < cross.size(); ++k) p(k, k) = abs(p(k, k));
}

}  // namespace flexplore::detail::kalman
