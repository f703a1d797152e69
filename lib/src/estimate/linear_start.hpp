#pragma once

#include "data/samples.hpp"
#include "estimate/information/eigen_pairs.hpp"
#include "model/state_space.hpp"
#include "plant/delay_line.hpp"

namespace flexplore::detail {

/// No one setting of the subspace fit suits all plants, so there are several to start from.
constexpr int kLinearStartVariants = 4;
/// The one for few and noisy samples.
constexpr int kCautiousVariant = 3;

/// Finds the parameters with which the built-in network starts: the scales of the samples, a linear
/// part of Euler steps, and units that do not yet count. Only construction allocates.
///
/// The linear part is a predictor-based subspace fit (PBSID; Chiuso, Automatica 2007). It regresses
/// each reading on the past alone, so an input that answers the noise does not mislead it.
class LinearStart {
 public:
  /// `measured` are the states that the samples read. It takes the latest `most_samples`.
  LinearStart(const StateSpace& network, std::vector<int> measured, int most_samples, int variant);

  /// False if the samples are too few, or show no movement.
  bool fit(const DelayLine& delay_line, double dt, const Samples& samples, std::uint64_t seed);
  /// Damps the linear part until it is stable. A state too many may have come out unstable.
  void make_stable();

  [[nodiscard]] const Vector& theta() const { return theta_; }
  /// How far each standardised innovation moves each standardised state, in a step.
  [[nodiscard]] Matrix gain() const { return linear_.bottomRows(p_).transpose(); }

 private:
  using Index = Eigen::Index;

  [[nodiscard]] Index lags_for(Index samples, Index longest) const;
  void read_series(const DelayLine& delay_line, const Samples& samples);
  void write_past(Index t, VectorOut past) const;
  void sum_products(Index lags);
  double unexplained_volume(Index lags, Index most);
  Index regress_on_past(Index most);
  void find_states(Index lags);
  void measure_basis();
  void fit_changes();
  void write_linear_part();
  void write_scales(double dt);

  StateSpace network_;
  std::vector<int> measured_;
  Index d_, m_, p_;
  int variant_;

  /// The readings and the inputs that led up to them, as columns. Each row has mean 0 and deviation
  /// 1.
  Matrix series_;
  Index length_ = 0;
  Vector offset_, spread_;
  std::vector<int> ages_;  ///< the samples since the last jump
  std::vector<double> sorted_;
  std::vector<Index> times_;  ///< that have a whole past, and a next sample

  /// Of 1, a past from its newest lag on, and the reading that follows.
  Matrix stacks_, gram_, root_;
  Matrix by_past_, noise_root_, ahead_, weighted_, foreseen_, to_state_;
  EigenPairs directions_, hidden_;
  /// For each time: the state, the input, 1 and the innovation; and the state's change.
  Matrix causes_, changes_;
  Matrix small_gram_, outputs_, basis_, linear_, step_, power_, square_;
  Vector state_, sizes_, theta_;
};

/// Draws the weights and biases of the built-in network's units.
void draw_units(const StateSpace& network, std::uint64_t seed, Vector& theta);

/// Throws BadInput if two sensors read one state, which the built-in network cannot start from.
void require_distinct(std::vector<int> measured);

}  // namespace flexplore::detail
