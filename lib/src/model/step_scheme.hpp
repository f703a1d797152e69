#pragma once

#include <cmath>
#include <cstdint>
#include <memory>

#include "compiled/derivatives.hpp"
#include "flexplore/timing.hpp"

namespace flexplore::detail {

/// Steps of equal length that a model takes in its own way, such as implicitly through its dampers.
struct StepScheme {
  enum Kind : std::uint8_t {
    kOwn,     ///< as the model's simulator takes them
    kCoarse,  ///< one step, which is stable at any length
    kKinds
  };

  /// As many as come nearest to their length, within what an integrator has room for.
  [[nodiscard]] int steps_in(double duration) const {
    return static_cast<int>(std::fmin(std::fmax(std::round(duration / length), 1), kMostSteps));
  }

  static constexpr int kMostSteps = 512;

  /// Of (x, u, h): what stands in for f in a step of length h.
  std::unique_ptr<Derivatives> engine;
  Integrator tableau;  ///< euler or rk4
  double length;
};

}  // namespace flexplore::detail
