#include "estimate/prior.hpp"

#include <cmath>

#include "model/roles.hpp"
#include "model/state.hpp"
#include "model/state_space.hpp"
#include "robot/robot.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"

namespace flexplore::detail {
namespace {

/// A physical constant is known to this share of itself, and a weight to this much.
constexpr double kDeviation = 0.5;
/// The built-in network's own part starts small, so that the linear part explains what it can.
constexpr double kOutDeviation = 0.1;
/// That part has been fitted already.
constexpr double kFittedDeviation = 0.15;

}  // namespace

std::optional<FirstState> FirstState::from(const std::vector<double>& start,
                                           const std::vector<double>& error, int states) {
  if (error.empty()) return std::nullopt;
  require(!start.empty(), "{} says how well {} is known, so give that too", option("start_error"),
          option("start"));
  require_size("start", std::ssize(start), states);
  require(error.size() == 1 || std::ssize(error) == states,
          "{} has {} values; give one, or one for each of the {} states", option("start_error"),
          error.size(), states);
  return FirstState{
      Vector::Map(start.data(), states),
      Vector::Map(error.data(), std::ssize(error)).replicate(error.size() == 1 ? states : 1, 1)};
}

Prior::Prior(const Model& model, const ParameterBounds& limits, int sensors,
             const std::vector<double>& noise, double strength)
    : origin(model.parameters()),
      deviations(physical_sizes(model, origin)),
      held(limits.fixed(model)),
      bounds(limits),
      is_informed(state_of(model).robot != nullptr),
      noise_is_given(!noise.empty()),
      least_noise(Vector::Zero(sensors)),
      least_spread(Vector::Zero(model.states())) {
  deviations = kDeviation * (deviations.array() > 1e-100).select(deviations, 1);
  const auto network = StateSpace::of(model);
  if (network) {
    network->part(deviations, StateSpace::kOut).setConstant(kOutDeviation);
    network->part(deviations, StateSpace::kLinear).setConstant(kFittedDeviation);
  }
  deviations /= std::sqrt(strength);
  for (int i = 0; is_informed && i < state_of(model).robot->lowest.size(); ++i) {
    if (state_of(model).robot->lowest[i] > 0) factors.push_back(i);
  }
  if (!noise_is_given) return;
  require_size("noise", std::ssize(noise), sensors);
  least_noise = Vector::Map(noise.data(), sensors).cwiseMax(1e-100).cwiseMin(1e100).cwiseAbs2();
}

void Prior::centre_on(VectorIn theta, VectorIn first) {
  origin = is_informed ? first : theta;
  if (is_informed) return;
  deviations = deviations.cwiseMax(
      kDeviation * (first.array() == 0).select(1, first.cwiseAbs()).cwiseMax(theta.cwiseAbs()));
}

void Prior::write_precision(VectorIn theta, VectorOut precision) const {
  precision = deviations.cwiseMax((theta - origin).cwiseAbs()).cwiseAbs2().cwiseInverse();
  // Where the samples show only ratios, errors shrink with the values, and would look small far
  // below the truth. So below its origin a factor is log-normal: this precision pulls as that does.
  for (const int i : factors) {
    const double share = theta[i] / origin[i];
    if (share > 0 && share < 1)
      precision[i] = std::log(share) / (share * (share - 1) * deviations[i] * deviations[i]);
  }
  for (const int i : held) precision[i] = 1e60;
}

void Prior::write_next(VectorIn theta, VectorIn step, GramInverse& information, VectorOut next) {
  next = theta + step;
  bounds.project(next, information);
  // The linearisation is trusted as far as the first guess is.
  const double moves =
      ((next - theta).array().abs() / theta.array().abs().max(deviations.array())).maxCoeff();
  if (moves > kDeviation) next = theta + kDeviation / moves * (next - theta);
  for (const int i : held) next[i] = theta[i];
  if (!can_be_parameters(next)) next = theta;
  bounds.clamp(next);
}

void Prior::serialize(Archive& archive) {
  for (Vector* part : {&origin, &deviations, &least_spread}) archive.numbers(*part);
  require(deviations.minCoeff() > 0, "the deviation of a parameter is not positive");
  // Given noise is this run's own, as its limits are.
  Vector stored = least_noise;
  archive.numbers(stored);
  if (!noise_is_given) least_noise = stored;
}

}  // namespace flexplore::detail
