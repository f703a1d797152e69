#pragma once

#include "flexplore/generator.hpp"
#include "zoo/plants.hpp"

namespace flexplore::systems {

/// Points (x, u) of a plant, one in each row, and its mean rate over the period after each.
struct ZooSamples {
  Matrix points, rates;
};

/// Random inputs within the bounds.
struct Excitation {
  int hold;
  bool binary;  ///< only the bounds themselves
};

/// A run from the plant's start.
ZooSamples sample_run(const ZooPlant& plant, Excitation excitation, int steps,
                      Generator& generator);

/// What a model is scored on: runs with random, held and binary inputs, the same for every seed.
ZooSamples test_samples(const ZooPlant& plant);

/// Each rate's mean square error over its variance, averaged over the states.
double relative_error(const ZooSamples& samples, const Matrix& predicted);

constexpr int kZooSteps = 500;
constexpr int kZooHold = 12;

}  // namespace flexplore::systems
