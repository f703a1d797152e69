#include "estimate/layers/layer_units.hpp"

#include <algorithm>
#include <bit>
#include <cmath>

#include "support/require.hpp"

namespace flexplore::detail {
namespace {

/// A reading in single precision that varies by less than this share is constant.
constexpr double kRoundingSpread = 1e-6;
/// The unit of a rate that has always been zero, at a state that has too.
constexpr double kLeastRate = 1e-15;
/// The latest errors are those of this share of the run, and so many transitions at most.
constexpr double kRememberedShare = 0.125, kErrorsRemembered = 256;
/// A feature's unit, in standard deviations. Nearly all its values then lie within one.
constexpr double kSpreadsInUnit = 2;
/// A sweep is done again if a unit has changed by this factor.
constexpr double kLargeChange = 2;

/// Welford's update, with the value as the last of `count`.
void take_in(double value, double count, double& mean, double& variance) {
  const double before = value - mean;
  mean += before / count;
  variance += (before * (value - mean) - variance) / count;
}

}  // namespace

LayerUnits::LayerUnits(Layering& layering, int states, double dt)
    : layering_(layering),
      dt_(dt),
      state_means_(Vector::Zero(states)),
      state_variances_(state_means_),
      rates_(state_means_),
      errors_(state_means_),
      latest_errors_(state_means_),
      weights_(Vector::Ones(states)),
      seeds_(kLaneBlock, states) {
  for (const DenseLayer& dense : layering.layers) {
    moments_.push_back({Vector::Zero(dense.inputs()), Vector::Zero(dense.inputs()),
                        Matrix::Zero(states, dense.last ? dense.outputs() : 0)});
  }
}

void LayerUnits::see_error(VectorIn error) {
  const double remembered = std::min(1 + kRememberedShare * errors_seen_, kErrorsRemembered);
  latest_errors_ += (error.cwiseAbs2() - latest_errors_) / remembered;
  errors_ += (error.cwiseAbs2() - errors_) / ++errors_seen_;
}

void LayerUnits::forget_errors() {
  errors_seen_ = 0;
  errors_.setZero();
  set_units();
}

Vector LayerUnits::noise_variances() const {
  return errors_seen_ > 1 ? latest_errors_ : Vector::Constant(errors_.size(), HUGE_VAL);
}

bool LayerUnits::see(VectorIn x, VectorIn rate, LayerSweep& sweep) {
  ++seen_;
  for (Eigen::Index k = 0; k < x.size(); ++k)
    take_in(x[k], seen_, state_means_[k], state_variances_[k]);
  rates_ += (rate.cwiseAbs2() - rates_) / seen_;
  for (int l = 0; l < std::ssize(moments_); ++l) {
    auto& [means, variances, effects] = moments_[l];
    for (const int i : layering_.layers[l].features) {
      const double value = sweep.raw_input(l, i);
      if (std::abs(value) < 1e30) take_in(value, seen_, means[i], variances[i]);
    }
  }
  if (std::has_single_bit(static_cast<std::uint64_t>(seen_))) measure_effects(sweep);
  return set_units() > kLargeChange;
}

/// The peak counts, lest an output that saturates take ever longer steps.
void LayerUnits::measure_effects(LayerSweep& sweep) {
  for (Eigen::Index k = 0; k < seeds_.cols(); ++k) {
    seeds_.setZero().col(k).setOnes();
    sweep.backward(seeds_);
    for (int l = 0; l < std::ssize(moments_); ++l) {
      Matrix& effects = moments_[l].effects;
      for (int o = 0; o < effects.cols(); ++o) {
        const double effect = sweep.raw_adjoint(l, o);
        if (effect < 1e30) effects(k, o) = std::max(effects(k, o), effect);
      }
    }
  }
}

/// Without a bias, a layer cannot take the mean away. Zero if it is idle.
double LayerUnits::spread(int layer, int input) const {
  const double mean = moments_[layer].means[input], variance = moments_[layer].variances[input];
  const double size = std::sqrt(variance + (layering_.layers[layer].has_bias() ? 0 : mean * mean));
  return size > kRoundingSpread * std::abs(mean) + kLeastRate ? size : 0;
}

bool LayerUnits::is_idle(int layer, int input) const { return spread(layer, input) == 0; }

double LayerUnits::set_units() {
  weights_ = rates_.cwiseMax(errors_).cwiseSqrt();
  weights_ = weights_.cwiseMax(kRoundingSpread / dt_ * state_means_.cwiseAbs());
  weights_ = weights_.cwiseMax(kLeastRate).cwiseInverse();
  double change = 1;
  const auto set = [&](double& unit, double value) {
    change = std::max({change, unit / value, value / unit});
    unit = value;
  };
  for (int l = 0; l < std::ssize(moments_); ++l) {
    DenseLayer& dense = layering_.layers[l];
    const auto& [means, variances, effects] = moments_[l];
    for (const int i : dense.features) {
      const double size = kSpreadsInUnit * spread(l, i);
      set(dense.gains[i], 1 / (size > 0 ? size : std::max(1.0, std::abs(means[i]))));
      dense.centres[i] = dense.has_bias() ? means[i] : 0;
    }
    for (int o = 0; o < effects.cols(); ++o) {
      const double largest = effects.col(o).cwiseProduct(weights_).maxCoeff();
      if (largest > 1e-30) set(dense.sizes[o], 1 / largest);
    }
  }
  return change;
}

void LayerUnits::serialize(Archive& archive) {
  for (double* count : {&seen_, &errors_seen_}) {
    archive.number(*count);
    require_between("the checkpoint's count of transitions", *count, 0, 1e18);
  }
  for (Vector* values : {&state_means_, &state_variances_, &rates_, &errors_, &latest_errors_})
    archive.numbers(*values);
  for (auto& [means, variances, effects] : moments_) {
    archive.numbers(means);
    archive.numbers(variances);
    archive.numbers(effects);
  }
  if (seen_ > 0) set_units();
}

}  // namespace flexplore::detail
