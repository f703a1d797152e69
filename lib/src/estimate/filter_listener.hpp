#pragma once

#include "data/samples.hpp"
#include "estimate/hypothesis.hpp"
#include "estimate/linearization.hpp"

namespace flexplore::detail {

/// Is told all that a filter does in a pass, in the order of these calls.
class FilterListener {
 public:
  /// One that the filter has used.
  struct Reading {
    int sensor;
    VectorIn by_state, by_theta;  ///< the sensor's own slopes
    VectorIn gain;
    double error, variance;  ///< under the hypothesis as it is
    double innovation;       ///< with theta free, over its deviation
  };

  virtual ~FilterListener() = default;

  /// The pass takes the samples from `first` on, and any that come meanwhile.
  virtual void begin(const Samples& samples, int first, const Hypothesis& hypothesis) = 0;
  /// The steps to the next few samples.
  virtual void add_batch(const Linearization& steps, int count) = 0;
  /// The sample that has this place in that batch.
  virtual void add_sample(const Samples::Sample& sample, int index) = 0;
  /// The step to it, unless it is a jump.
  virtual void add_step(const Linearization& steps, int index, const Transition& transition) = 0;
  virtual void add_reading(const Reading& reading) = 0;
};

}  // namespace flexplore::detail
