#pragma once

#include "plan/limits/input_limits.hpp"

namespace flexplore::detail {

/// The limits on the safety filter's inputs, which count from the input of rest. The rig gets their
/// sum with the nominal input, so a controller uses up some of the rate and of the range.
struct Drive {
  explicit Drive(const InputLimits& limits);

  /// Takes the limits of this step, and the sum that was last sent.
  void read(const InputLimits& limits, VectorIn last_sum);
  /// Leaves only this share of each amplitude.
  void cut_to(double share);
  /// The largest share of an amplitude in this input.
  [[nodiscard]] double share_of(VectorIn input) const;

  Vector resting, first_nominal;  ///< the added input and the nominal one count from these
  Vector low, high, rate;
  Vector amplitude;        ///< the further end of each range, before any cut
  Vector nominal;          ///< at this step
  Vector sent;             ///< the last sum
  Vector lowest, highest;  ///< of any sum
};

}  // namespace flexplore::detail
