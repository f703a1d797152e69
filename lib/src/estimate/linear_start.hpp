#pragma once

#include "data/samples.hpp"
#include "plant/dynamics.hpp"

namespace flexplore::detail {

/// No one setting of the subspace fit suits all inputs, so there are several to choose from.
constexpr int kLinearStartVariants = 4;
/// The one for few and noisy samples.
constexpr int kCautiousVariant = 3;

/// The parameters with which the built-in network starts: the scales of the samples, a linear part
/// from a subspace fit of Euler steps, and units that do not yet count. `measured` are the states
/// that the samples read. Nothing if the samples are too few, or show no movement.
std::optional<Vector> linear_start(const Dynamics& dynamics, const Samples& samples,
                                   const std::vector<int>& measured, std::uint64_t seed,
                                   int variant);

/// Draws the weights and biases of the built-in network's units.
void draw_units(const Model& model, std::uint64_t seed, Vector& theta);

/// Throws BadInput if two sensors read one state, which the built-in network cannot start from.
void require_distinct(std::vector<int> measured);

}  // namespace flexplore::detail
