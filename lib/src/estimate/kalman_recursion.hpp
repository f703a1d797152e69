#pragma once

// The Kalman filter's recursion for the state's covariance P, and for the sensitivity S of its
// estimate to the parameters, which has a column for each state.
//
// The arguments are Eigen matrices, arrays or blocks. Their entries are doubles, or else arrays of
// lanes, which run several filters side by side. Nothing allocates, and no output may overlap
// another argument.

#include <Eigen/Core>
#include <cmath>

namespace flexplore::detail::kalman {

/// after += before A'.
///
/// With the step's Jacobian in the state as A, and that in the parameters in `after`, this is the
/// time update of S. With a sensor's row H as A, and the sensor's own slope in the parameters in
/// `after`, it gives the predicted reading's whole slope in them: its feature.
template <class Jacobian, class Before, class After>
void propagate(const Jacobian& a, const Before& before, After&& after) {
  for (Eigen::Index k = 0; k < a.rows(); ++k) {
    for (Eigen::Index i = 0; i < before.rows(); ++i) {
      typename Before::Scalar sum = after(i, k);
      for (Eigen::Index l = 0; l < a.cols(); ++l) sum += a(k, l) * before(i, l);
      after(i, k) = sum;
    }
  }
}

/// P = A P A', exactly symmetric. `scratch` is as large as P.
template <class Jacobian, class Covariance, class Scratch>
void predict_covariance(const Jacobian& a, Covariance&& p, Scratch& scratch) {
  const Eigen::Index d = a.rows();
  const auto row_times = [&](Eigen::Index k, const auto& entry) {
    typename Scratch::Scalar sum = a(k, 0) * entry(0);
    for (Eigen::Index i = 1; i < d; ++i) sum += a(k, i) * entry(i);
    return sum;
  };
  for (Eigen::Index k = 0; k < d; ++k) {
    for (Eigen::Index l = 0; l < d; ++l)
      scratch(l, k) = row_times(k, [&](Eigen::Index i) -> const auto& { return p(l, i); });
  }
  for (Eigen::Index k = 0; k < d; ++k) {
    for (Eigen::Index l = 0; l <= k; ++l) {
      p(k, l) = p(l, k) =
          row_times(k, [&](Eigen::Index i) -> const auto& { return scratch(i, l); });
    }
  }
}

/// The same, with an independent disturbance of each state, of these variances.
template <class Jacobian, class Variances, class Covariance, class Scratch>
void predict_covariance(const Jacobian& a, const Variances& disturbance, Covariance&& p,
                        Scratch& scratch) {
  predict_covariance(a, p, scratch);
  for (Eigen::Index k = 0; k < a.rows(); ++k) p(k, k) += disturbance(k);
}

/// Returns H P H' + noise for a sensor's row H, and sets cross = P H'. The Kalman gain is `cross`
/// over that variance.
template <class Row, class Covariance, class Cross>
typename Cross::Scalar innovation_variance(const Row& h, double noise, const Covariance& p,
                                           Cross& cross) {
  using Number = Cross::Scalar;
  using std::abs;
  for (Eigen::Index k = 0; k < h.size(); ++k) {
    Number sum = p(k, 0) * h(0);
    for (Eigen::Index l = 1; l < h.size(); ++l) sum += p(k, l) * h(l);
    cross(k) = sum;
  }
  Number variance = cross(0) * h(0);
  for (Eigen::Index k = 1; k < h.size(); ++k) variance += cross(k) * h(k);
  return abs(variance) + noise;  // rounding may have taken it below zero
}

/// The measurement update of P and S for one reading. An infinite variance changes neither.
template <class Cross, class Feature, class Covariance, class Sensitivity>
void update(const Cross& cross, const typename Cross::Scalar& variance, const Feature& feature,
            Covariance&& p, Sensitivity&& s) {
  using std::abs;
  for (Eigen::Index k = 0; k < cross.size(); ++k) {
    const typename Cross::Scalar gain = cross(k) / variance;
    for (Eigen::Index i = 0; i < feature.size(); ++i) s(i, k) -= gain * feature(i);
    for (Eigen::Index l = 0; l < cross.size(); ++l) p(l, k) -= gain * cross(l);
    p(k, k) = abs(p(k, k));
  }
}

}  // namespace flexplore::detail::kalman
