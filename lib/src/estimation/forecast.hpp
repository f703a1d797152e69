#pragma once

#include "estimation/track.hpp"
#include "policies/policies.hpp"

namespace flexplore::detail {

/// The features of the readings to come, for several input sequences side by side: the sensitivity
/// of the estimated state, carried on through the model and the filter. Nothing allocates after
/// construction.
class Forecast {
 public:
  static constexpr int kLongestStride = 16;

  /// The belief and the parts must outlive it.
  Forecast(const Track::Belief& belief, const Plant& plant, const Parts& parts, int lanes,
           int most_steps);

  /// Starts every lane from when the next input begins to act.
  void begin();
  /// Adds each lane's row of `added` to the nominal input for this many periods, and notes the
  /// readings at the end, as standing for those of all the periods.
  void step(MatrixIn added, double periods);
  /// The lanes' (x, u) after the last step.
  [[nodiscard]] const Matrix& points() const { return points_; }
  /// A lane's features so far, over their noise: a column for each reading.
  [[nodiscard]] auto features(int lane) const {
    return features_.middleCols(static_cast<Eigen::Index>(lane) * room_, noted_);
  }
  /// The periods that one step may take here, by the fastest motion of the model under the
  /// user's controller. It is known after the first step.
  [[nodiscard]] double stride() const { return stride_; }

 private:
  void advance(int lanes, double periods);
  void measure_stride();

  const Track::Belief& belief_;
  Plant plant_;
  Dynamics& dynamics_;
  const InputHistory& history_;
  const NominalLaw& law_;
  int d_, n_, p_, lanes_, room_;
  int noted_ = 0, steps_ = 0;
  double stride_ = 1;
  Matrix points_, rates_, sensitivities_, by_theta_, by_state_;
  Matrix outputs_, outputs_by_theta_, outputs_by_state_, features_, power_, product_;
  Matrix covariances_;  ///< of each lane's state, side by side
  Matrix closed_;       ///< dz/dx under the controller
  Vector disturbance_, gain_, z_;
};

/// FLEX and look-ahead on the information of the readings.
std::shared_ptr<Policy> make_reading_policy(const policy::Flex& options,
                                            const Track::Belief& belief, const Plant& plant,
                                            const Parts& parts);
std::shared_ptr<Policy> make_reading_policy(const policy::Lookahead& options,
                                            const Track::Belief& belief, const Plant& plant,
                                            const Parts& parts);

}  // namespace flexplore::detail
