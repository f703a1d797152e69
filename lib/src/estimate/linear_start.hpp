#pragma once

#include "data/samples.hpp"
#include "estimate/information/eigen_pairs.hpp"
#include "model/state_space.hpp"
#include "plant/delay_line.hpp"

namespace flexplore::detail {

/// No one setting of the subspace fit suits all inputs, so there are several to choose from.
constexpr int kLinearStartVariants = 4;
/// The one for few and noisy samples.
constexpr int kCautiousVariant = 3;

/// Finds the parameters with which the built-in network starts: the scales of the samples, a linear
/// part from a subspace fit of Euler steps, and units that do not yet count. Only construction
/// allocates.
class LinearStart {
 public:
  /// `measured` are the states that the samples read. It takes the latest `most_samples`.
  LinearStart(const Model& model, std::vector<int> measured, int most_samples, int variant);

  /// False if the samples are too few, or show no movement.
  bool fit(const DelayLine& delay_line, double dt, const Samples& samples, std::uint64_t seed);
  [[nodiscard]] const Vector& theta() const { return theta_; }

 private:
  using Index = Eigen::Index;

  [[nodiscard]] Index lags_for(Index samples, Index longest) const;
  void read_series(const DelayLine& delay_line, const Samples& samples);
  void find_states(Index lags);
  void measure_basis();
  void fit_changes();
  void write_theta(double dt, std::uint64_t seed);

  StateSpace network_;
  std::vector<int> measured_;
  Index d_, m_, p_, most_lags_;
  int variant_;

  /// The readings and the inputs that led up to them, as columns. Each row has mean 0 and deviation
  /// 1.
  Matrix series_;
  Index length_ = 0;
  Vector offset_, spread_;
  std::vector<int> ages_;  ///< the samples since the last jump
  std::vector<double> sorted_;
  std::vector<Index> times_;  ///< at which a past meets a future

  Matrix stacks_, gram_, root_, by_past_, weighted_, foreseen_, to_state_;
  EigenPairs directions_, hidden_;
  /// For each time: the state, the input and 1; and the state's change.
  Matrix causes_, changes_;
  Matrix small_gram_, outputs_, basis_, linear_, step_, power_, square_;
  Vector state_, sizes_, theta_;
};

/// Draws the weights and biases of the built-in network's units.
void draw_units(const StateSpace& network, std::uint64_t seed, Vector& theta);

/// Throws BadInput if two sensors read one state, which the built-in network cannot start from.
void require_distinct(std::vector<int> measured);

}  // namespace flexplore::detail
