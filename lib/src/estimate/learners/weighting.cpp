#include "estimate/learners/weighting.hpp"

#include <algorithm>
#include <cmath>

#include "model/roles.hpp"

namespace flexplore::detail {
namespace {

constexpr double kLeastVariance = 1e-60;

/// Of the prior on a network's weights, as standardised ones.
constexpr double kNetworkPrecision = 1;
/// Any other parameter's prior spread is one, or a tenth of what it would take for it alone to
/// explain the rates, whichever is more. This is that tenth, squared.
constexpr double kSpreadSquared = 0.01;
constexpr double kLeastSensitivity = 1e-24;

// A physical constant starts in its own unit, which may be far below one. Its steps are damped in
// that unit. For the first transitions it is also held to about half of its start, lest a few
// samples, or a delay that is yet to be found, throw it past a pole of the model. Without that,
// errors on the proving ground are 9% larger, and a late plant may never be found.
constexpr double kEarlyPrecision = 4;
constexpr double kEarlyTransitions = 100;
/// A start is only a placeholder if the rates would need this many times as much, squared.
constexpr double kPlaceholder = 1e5;

}  // namespace

Weighting::Weighting(Dynamics& dynamics, std::optional<double> given)
    : scaling(dynamics),
      regularization(given),
      origin(dynamics.model().parameters()),
      prior(Vector::Ones(origin.size())),
      least_size(least_sizes(dynamics.model())),
      sensitivity(Vector::Zero(origin.size())),
      weights(Vector::Ones(dynamics.model().states())),
      residual_squares(Vector::Zero(weights.size())),
      rate_squares(residual_squares),
      deviation_(origin) {}

bool Weighting::follow_units(const Store& store) {
  if (regularization || !scaling.has_network() || !scaling.is_due()) return false;
  const bool replaced = scaling.update(store.kept());
  origin = scaling.origin();
  if (replaced) count = 0;
  return replaced;
}

const Vector& Weighting::deviation(VectorIn theta) {
  deviation_ = theta - origin;
  centring().to_centred(deviation_);
  return deviation_;
}

double Weighting::own_precision(int i) const {
  if (std::abs(origin[i]) < least_size[i] || origin[i] == 0) return 0;
  return std::min(1 / (origin[i] * origin[i]), kPlaceholder * sensitivity[i]);
}

void Weighting::begin_pass(const Store& store, int largest_block) {
  const double doubt = early_doubt(largest_block, store.offered());
  for (Eigen::Index k = 0; k < weights.size() && !regularization; ++k) {
    const double variance = count > 0 ? residual_squares[k] / count + doubt * signal_variance(k)
                                      : store.kept().rates().col(k).squaredNorm();
    if (variance > kLeastVariance) weights[k] = 1 / std::sqrt(variance);
  }
  residual_squares.setZero();
  rate_squares.setZero();
  count = 0;
}

void Weighting::end_pass(const NormalEquations& equations, double transitions) {
  if (regularization) {
    prior.setConstant(*regularization);
    return;
  }
  const double early = std::max(0.0, 1 - transitions / kEarlyTransitions);
  // Weights that fit as given know more than the first transitions, whose spread is also too small
  // to give them their scale.
  const double hold =
      scaling.is_untrained() ? 0 : early * kEarlyTransitions / std::max(transitions, 1.0);
  for (const GramInverse::Block& block : equations.blocks) {
    double signal = 0;
    for (const int k : block.outputs) signal += weights[k] * weights[k] * signal_variance(k);
    if (!(signal > 0)) continue;
    for (int j = 0; j < std::ssize(block.parameters); ++j) {
      const int i = block.parameters[j];
      if (scaling.members()[i] != 0) {
        prior[i] = (kNetworkPrecision + hold * hold) / std::pow(scaling.units().scales[i], 2);
        continue;
      }
      sensitivity[i] = equations.diagonal(block, j) / (count * signal);
      prior[i] = 1 / (1 + kSpreadSquared / std::max(sensitivity[i], kLeastSensitivity));
      prior[i] = std::max(prior[i], kEarlyPrecision * early * early * own_precision(i));
    }
  }
}

}  // namespace flexplore::detail
