#pragma once

#include <vector>

#include "flexplore/options.hpp"
#include "transitions/window.hpp"

namespace flexplore::detail {

/// Turns pairs of measured states into transitions that are fit to learn from: it unwraps angles,
/// drops wild samples, and averages.
class SensorFilter {
 public:
  enum class Verdict : std::uint8_t { ready, waiting, wild };

  SensorFilter(int states, int inputs, const Options& options);

  Verdict take(VectorIn from, VectorIn input, VectorIn to);
  /// The next transition does not follow the last one.
  void interrupt() { recent_.clear(); }

  /// The transition, once take has said that it is ready.
  [[nodiscard]] auto point() const { return sample_.head(sample_.size() - states_); }
  [[nodiscard]] auto rate() const { return sample_.tail(states_); }

  void serialize(Archive& archive);

 private:
  bool is_wild();
  void average();

  int states_;
  double dt_;
  std::vector<int> angles_;
  int smoothing_;
  Vector sample_;   ///< x, u and the rate
  Vector peak_;     ///< the highest level of each entry
  Vector level_;    ///< its recent largest size
  Vector seen_;     ///< how often it was not zero
  int streak_ = 0;  ///< wild samples in a row
  Window recent_;
};

}  // namespace flexplore::detail
