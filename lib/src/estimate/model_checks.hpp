#pragma once

// Whether the sensors show the state, and whether the model explains their readings.

#include <string>
#include <vector>

#include "data/samples.hpp"
#include "plant/dynamics.hpp"
#include "plant/sensors.hpp"

namespace flexplore::detail {

/// Names the states that no reading depends on, or only in a sum with others, at the guesses of
/// some of the samples. `spread` has the size of each state.
void warn_of_hidden_states(const Dynamics& delayed, const Sensors& sensors, const Samples& samples,
                           VectorIn spread, std::vector<std::string>& warnings);

struct Whiteness {
  bool is_white = true;
  /// How much larger the variance of an estimate is than independent innovations of size 1 make it.
  double inflation = 1;
};

/// Tests innovations for autocorrelation as they come. Nothing allocates after construction.
class Autocorrelations {
 public:
  explicit Autocorrelations(int sensors);

  void clear();
  void add(int sensor, double innovation);
  [[nodiscard]] Whiteness whiteness() const;
  void serialize(Archive& archive);

 private:
  Matrix recent_, sums_;  ///< a row for each lag
  Vector counts_;
};

/// The same for a row for each sensor, with NaN where there is none.
Whiteness whiteness_of(const Matrix& innovations);

/// "a", "a and b", "a, b and c".
std::string in_words(const std::vector<std::string>& names);

}  // namespace flexplore::detail
