#pragma once

#include "plan/safety/drive.hpp"

namespace flexplore::detail {

/// The first inputs to a plant of which nothing is known. A pulse has four equal parts with the
/// signs +, -, -, +, so even a double integrator ends it at rest where it began. Each is larger
/// than the last, or else longer, until the plant answers.
///
/// Inputs may cancel each other. So the pulses take turns through as many patterns of signs as
/// there are inputs, and the pattern with the strongest answer sets the size of all.
class Pulses {
 public:
  explicit Pulses(int inputs);

  [[nodiscard]] bool is_between() const { return step_ == 0; }
  /// The share of the full amplitude that they have reached.
  [[nodiscard]] double share() const;
  /// Begins the next. The last has moved the plant this many times as far as a pulse should.
  void begin(const Drive& drive, double answer, Generator& generator);
  /// The next input, from that of rest.
  void play(VectorOut input);
  [[nodiscard]] double dose() const { return dose_; }
  void stop() { step_ = 0; }

  void serialize(Archive& archive);

 private:
  double dose_;    ///< the share of the full amplitude, times the square of the width
  int width_ = 1;  ///< of a part, in steps
  int step_ = 0, pattern_ = 0;
  Vector heights_;
  Vector answers_;  ///< to the last pulse of each pattern, over its dose
};

}  // namespace flexplore::detail
