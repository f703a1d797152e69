#pragma once

#include "flexplore/extend.hpp"
#include "plant/sensors.hpp"

namespace flexplore::detail {

/// Tells from its readings alone whether a rig has come to rest. Nothing allocates after
/// construction.
class Stillness {
 public:
  /// The steps that are judged.
  static constexpr int kWindow = 40;

  explicit Stillness(int readings);

  /// `rests` says that the rig is being brought to rest.
  void note(VectorIn reading, const Sensors& sensors, bool rests);
  /// No reading has a trend, and each is either white noise or small beside the range that it has
  /// covered. Gusts never die down, so what counts as small grows with the wait.
  [[nodiscard]] bool is_still() const;

  void serialize(Archive& archive);

 private:
  Matrix latest_;  ///< a column for each reading, the oldest first
  Vector lowest_, highest_;
  Vector missed_;   ///< the steps since each sensor has spoken
  int waited_ = 0;  ///< steps
};

}  // namespace flexplore::detail
