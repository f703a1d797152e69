#pragma once

#include "estimation/track.hpp"
#include "policies/policies.hpp"

namespace flexplore::detail {

/// The features of the readings to come, for several input sequences side by side: the sensitivity
/// of the estimated state, carried on through the model and the filter. Nothing allocates after
/// construction.
class Forecast {
 public:
  /// The belief and the parts must outlive it.
  Forecast(const Track::Belief& belief, const Plant& plant, const Parts& parts, int lanes,
           int most_steps);

  /// Starts every lane from when the next input begins to act.
  void begin();
  /// Holds each lane's row of `inputs` for this many periods, and notes the readings at the end,
  /// as standing for `weight` of them. A weight of 0 notes none.
  void step(MatrixIn inputs, double periods, double weight);
  /// A lane's features so far, over their noise: a column for each reading.
  [[nodiscard]] auto features(int lane) const {
    return features_.middleCols(static_cast<Eigen::Index>(lane) * room_, noted_);
  }
  /// The periods that one step may take here, by the fastest motion of the model.
  [[nodiscard]] double stride() const { return stride_; }

 private:
  void advance(int lanes, double periods);
  void measure_stride();

  const Track::Belief& belief_;
  Plant plant_;
  Dynamics& dynamics_;
  const InputHistory& history_;
  int d_, n_, p_, lanes_, room_;
  int noted_ = 0, steps_ = 0;
  double stride_ = 1;
  Matrix points_, rates_, sensitivities_, by_theta_, by_state_;
  Matrix outputs_, outputs_by_theta_, outputs_by_state_, features_, power_, product_;
  Matrix covariances_;  ///< of each lane's state, side by side
  Vector disturbance_, gain_;
};

/// FLEX and look-ahead on the information of the readings.
std::shared_ptr<Policy> make_reading_policy(const policy::Flex& options,
                                            const Track::Belief& belief, const Plant& plant,
                                            const Parts& parts);
std::shared_ptr<Policy> make_reading_policy(const policy::Lookahead& options,
                                            const Track::Belief& belief, const Plant& plant,
                                            const Parts& parts);

}  // namespace flexplore::detail
