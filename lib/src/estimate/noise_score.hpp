#pragma once

#include "estimate/hypothesis.hpp"

namespace flexplore::detail {

/// The slope of the log-likelihood in each variance of a hypothesis, and their information.
///
/// A filter leaves its gains on a tape, and the disturbance smoother of Koopman and Shephard (1992)
/// sweeps that backwards. The same sweep gives the average information of Gilmour, Thompson and
/// Cullis (1995). A row costs about as much as in the filter, however many variances there are.
/// Nothing allocates after construction.
class NoiseScore {
 public:
  /// The tape holds up to this many rows, and fewer of a large plant.
  NoiseScore(const Plant& plant, int rows);

  /// Begins new sums, for a filter of this many states.
  void clear(Eigen::Index filtered_states);

  /// Begins a row with a step of this many periods.
  void add_step(MatrixIn by_state, double periods);
  /// Begins a row that owes nothing to those before.
  void add_jump();
  /// Adds to the row a reading, with its slope in the states, its gain and its innovation.
  void add_reading(int sensor, VectorIn slope, VectorIn gain, double innovation, double variance);

  [[nodiscard]] bool is_empty() const { return rows_ == 0; }
  /// The tape is full, or a sweep is under way.
  [[nodiscard]] bool needs_sweep() const { return rows_ == tape_.cols() || is_sweeping_ != 0; }
  /// Takes the last row off the tape, and into the sums.
  void sweep_row();

  // These hold when the tape is empty.
  [[nodiscard]] double score(Eigen::Index i) const { return (observed_[i] - expected_[i]) / 2; }
  void write_information(MatrixOut information) const;

  void serialize(Archive& archive);

 private:
  [[nodiscard]] Eigen::Index place_of(int sensor) const {
    return 1 + d_ * d_ + sensor * (2 + 3 * d_);
  }
  void sweep_reading(int sensor, const double* entry);
  /// For a push of the variance number `index`, times `weight`, along the first entries of `along`.
  void sweep_push(Eigen::Index index, double weight, Eigen::Index first, VectorIn along);
  void add_smoothed(Eigen::Index index, double weight, double value, double variance);
  void forget_later_rows();

  Eigen::Index d_, p_, size_;
  /// A column for each row: its periods, its Jacobian, and for each sensor the precision, the
  /// innovation, the slope and the gain.
  Matrix tape_;
  int rows_ = 0, is_sweeping_ = 0;
  Transition transition_;

  // The smoother's r and N, and for each variance a row with the covariance of r with its score.
  Vector r_;
  Matrix n_, later_;
  Vector observed_, expected_;  ///< the sums of each smoothed push's square, and of its variance
  Matrix halves_;               ///< with its transpose, twice the average information
  Vector covariance_, overlaps_, unit_;
  Matrix scratch_;
};

}  // namespace flexplore::detail
