#pragma once

#include <vector>

#include "estimate/prior.hpp"
#include "flexplore/design.hpp"
#include "plan/limits/input_limits.hpp"
#include "plant/dynamics.hpp"
#include "plant/sensors.hpp"

namespace flexplore::detail {

/// Inputs with a column for each step.
using Schedule = Matrix;

/// What a design is asked to do, and what is known of the plant. The options must outlive it.
struct DesignTask {
  /// Throws BadInput for a bad option.
  DesignTask(const Model& rough, const Options& given, const DesignOptions& asked);

  [[nodiscard]] bool has_sensors() const {
    return model.outputs() > 0 || !options.measured.empty();
  }
  [[nodiscard]] bool has_state_bounds() const {
    return low.maxCoeff() > -HUGE_VAL || high.minCoeff() < HUGE_VAL;
  }
  /// The parameters, each moved by this share of its reach, within their bounds.
  [[nodiscard]] Vector moved(VectorIn shares) const;

  /// Makes u the nearest input that may follow `before` at this step, and still come to rest.
  void obey(int step, VectorIn before, VectorOut u);
  /// The same for a whole plan.
  [[nodiscard]] Schedule obeying(Schedule wanted);

  Model model;
  const Options options;
  const DesignOptions& request;
  int d, m, steps;
  InputLimits limits;
  Vector rate;
  Vector start, low, high;
  double delay;
  Dynamics dynamics;  ///< with the default delay line
  Sensors sensors;
  Prior prior;  ///< its origin is what the plan assumes
  std::vector<int> learned;
  Vector reach;  ///< how far each parameter may be off

  // Found by survey_plant, and by study_logs.
  Vector spread, output_spread;  ///< of each state and reading under random steps
  Vector noise, disturbance;     ///< the variance of each sensor, and of each state in a period
  Matrix known;                  ///< what the logs tell of the learned parameters, in deviations
  Vector calm;                   ///< the steady input that is furthest from breaking the bounds
  int coast = 0;                 ///< the steps after the end for which the bounds hold
  int longest_stride = 0;        ///< the periods that one RK4 step can cover well enough to search
};

}  // namespace flexplore::detail
