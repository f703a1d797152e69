#pragma once

#include <vector>

#include "data/samples.hpp"
#include "estimate/information/gram_inverse.hpp"
#include "plant/dynamics.hpp"
#include "plant/sensors.hpp"

namespace flexplore::detail {

/// covariance = A covariance A', with A = `by_state`.
template <class ByState, class Covariance>
void carry_covariance(const ByState& by_state, Covariance& covariance, Matrix& scratch) {
  scratch.setZero();
  add_carried(covariance, by_state, scratch);
  for (Eigen::Index k = 0; k < scratch.rows(); ++k) {
    for (Eigen::Index l = 0; l <= k; ++l) {
      double sum = 0;
      for (Eigen::Index i = 0; i < scratch.rows(); ++i) sum += by_state(k, i) * scratch(i, l);
      covariance(k, l) = covariance(l, k) = sum;
    }
  }
}

/// What a filter takes as given.
struct Hypothesis {
  Vector theta;
  /// The variance of each sensor, and then that which disturbs each state in a period.
  Vector noise;
  Vector spread;  ///< how far each state usually is from a guess
  double delay = 0;

  void serialize(Archive& archive);
};

/// The plant as a track sees it. The parts outlive the track.
struct Plant {
  Dynamics& dynamics;  ///< with the samples' delay line; if that is open, the delay is estimated
  const Sensors& sensors;
  const std::vector<int>& held;  ///< the parameters that are not learned
};

/// Follows the state through samples under one hypothesis, and finds the step in theta that they
/// ask for.
///
/// This is an extended Kalman filter in two stages. The first filters the state as if theta were
/// right, and carries its sensitivity to theta. That makes each innovation a linear equation in
/// theta with independent noise, which the second stage solves recursively in M. Recentring after
/// each sample gives the usual joint filter; not doing so gives a Gauss-Newton step over all of
/// them. Nothing allocates after construction.
class Track {
 public:
  /// All that a track knows, besides M.
  struct Belief {
    Hypothesis at;
    Vector step;  ///< the best theta, less at.theta
    Vector x;
    Vector fallback;  ///< the last state at which the model could be evaluated
    Vector anchor;    ///< the guess at the last jump
    Matrix covariance;
    Matrix sensitivity;  ///< a column for each state: its slope in theta, and then in the delay
    // For each sensor.
    Vector streaks;    ///< its wild readings in a row
    Vector presence;   ///< the recent share of its readings that came
    Vector variances;  ///< of its last innovation

    void serialize(Archive& archive);
  };

  /// The state at a jump, as the readings after it show it.
  struct Start {
    Vector theta;  ///< what it holds for
    Vector x;
    Matrix covariance, sensitivity;

    void serialize(Archive& archive);
  };

  /// Sums over the samples. Costs are twice the negative log-likelihood.
  struct Tally {
    double samples = 0, readings = 0;
    double cost = 0;       ///< of the hypothesis as it is
    double best_cost = 0;  ///< with theta free
    Vector squares;        ///< of each state's distance from its guess
    Vector noise_score;
    Matrix noise_information;
    Matrix state_by_noise, covariance_by_noise;
    // The part of the readings' slope in the delay that theta cannot stand in for.
    double delay_score = 0, delay_information = 0;
    Vector theta_by_delay;
    Start start;   ///< of the last jump
    Matrix cross;  ///< the covariance of that state with the present one

    void clear();
    void serialize(Archive& archive);
  };

  struct Outcome {
    int used = 0, wild = 0;  ///< readings
    double gain = 0;         ///< half the increase of log det M
  };

  /// Only a track that `tallies` can say how the rest of its hypothesis should change.
  Track(const Plant& plant, GramInverse& gram, bool tallies);

  /// Gives the model and the dynamics the hypothesis. It must hold during take.
  void activate();
  /// A filter that starts far off is linearised at wrong states, and what it then learns is wrong.
  /// So at a jump, it takes what an earlier pass has found, if that is given.
  Outcome take(const Samples::Sample& sample, const Start* known = nullptr);
  /// Starts again from about this state.
  void begin(VectorIn guess);
  /// Moves the hypothesis, and the state with it.
  void recentre(VectorIn theta);

  /// Each sensor's last innovation over its expected size, or NaN if it was not used.
  [[nodiscard]] const Vector& innovations() const { return innovations_; }

  Belief belief;
  Tally tally;
  GramInverse& information;

 private:
  void begin_near(const Start& known);
  void note_start();
  void smooth_start(double error, double variance);
  bool linearize(double duration);
  void predict(double duration);
  void disturb(MatrixOut covariance, int state, double variance) const;
  void weigh(int sensor, double reading, Outcome& outcome);
  void tally_noise(int sensor, double residual, double total, bool absorbed);

  Plant plant_;
  Model model_;
  bool tallies_;
  bool starts_known_ = false;  ///< the present sample is a jump to a known start
  int d_, m_, n_, p_;
  Vector innovations_;
  Matrix point_, seen_, rates_, slopes_, by_theta_, by_state_, product_;
  Matrix outputs_, outputs_by_theta_, outputs_by_state_;
  Vector row_, feature_, direction_, gain_, spread_, variance_slopes_, error_slopes_;
};

}  // namespace flexplore::detail
