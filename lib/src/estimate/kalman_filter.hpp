#pragma once

#include "data/samples.hpp"
#include "estimate/filter_listener.hpp"
#include "estimate/linearization.hpp"
#include "estimate/noise_score.hpp"
#include "estimate/prior.hpp"

namespace flexplore::detail {

/// Follows the state through samples under one hypothesis, and finds the step in theta that they
/// ask for.
///
/// This is an extended Kalman filter in Friedland's two stages. The first filters the state as if
/// theta were right, and carries its sensitivity to theta. That makes each innovation a linear
/// equation in theta with independent noise, which the second stage solves recursively in M.
/// Recentring after each sample gives the usual joint filter; not doing so gives a Gauss-Newton
/// step over all of them. Nothing allocates after construction.
class KalmanFilter {
 public:
  /// All that a filter knows, besides M.
  struct Belief {
    [[nodiscard]] auto state() { return x.head(anchor.size()); }
    [[nodiscard]] auto state() const { return x.head(anchor.size()); }
    void serialize(Archive& archive);

    Hypothesis at;
    Vector step;      ///< the best theta, less at.theta
    Vector x;         ///< the state, and then the loads
    Vector fallback;  ///< the last state at which the model could be evaluated
    Vector anchor;    ///< the guess at the last jump
    Matrix covariance;
    Matrix sensitivity;  ///< a column for each entry of x: its slope in theta, and in the delay
    // For each sensor.
    Vector streaks;    ///< its wild readings in a row
    Vector presence;   ///< the recent share of its readings that came
    Vector variances;  ///< of its last innovation
  };

  /// The state at a jump, as the readings after it show it.
  struct Start {
    void serialize(Archive& archive);

    Vector theta;  ///< what it holds for
    Vector x;
    Matrix covariance, sensitivity;
  };

  /// Sums over the samples. Costs are twice the negative log-likelihood.
  struct Tally {
    void clear();
    void serialize(Archive& archive);

    double samples = 0, readings = 0;
    double cost = 0;       ///< of the hypothesis as it is
    double best_cost = 0;  ///< with theta free
    double settling = 0;   ///< the part of that in the first samples after each jump
    double explained = 0;  ///< the squared innovations that the step would remove
    Vector squares;        ///< of each state's distance from its guess
    // The part of the readings' slope in the delay that theta cannot stand in for.
    double delay_score = 0, delay_information = 0;
    Vector theta_by_delay;
    Start start;   ///< of the last jump
    Matrix cross;  ///< the covariance of that state with the present x
  };

  /// What may be known of a sample beforehand.
  struct Hints {
    /// Its step from about the present state is number `index` of these.
    const Linearization* steps;
    int index;
    /// A filter that starts far off is linearised at wrong states, and what it then learns is
    /// wrong. So at a jump it takes what an earlier pass has found, and may find that anew.
    const Start* start;
    bool smooths_start;
    const FirstState* first;  ///< in place of a jump's own guess
  };

  struct Outcome {
    int used = 0, wild = 0;   ///< readings
    double gain = 0;          ///< half the increase of log det M
    bool linearized = false;  ///< the hints had no step from near enough
  };

  /// Only a filter with a score, which must outlive it, keeps its tally.
  KalmanFilter(const Plant& plant, GramInverse& gram, NoiseScore* score = nullptr);

  /// Gives the model and the dynamics the hypothesis. It must hold during take.
  void activate();
  Outcome take(const Samples::Sample& sample, const Hints& hints = {});
  /// Starts again from about this state.
  void begin(VectorIn guess);
  /// Moves the hypothesis, and the state with it.
  void recentre(VectorIn theta);

  /// Each sensor's last innovation over its expected size, or NaN if it was not used.
  [[nodiscard]] const Vector& innovations() const { return innovations_; }

  Belief belief;
  Tally tally;
  GramInverse& information;
  FilterListener* listener = nullptr;

 private:
  void jump(VectorIn guess, const Hints& hints);
  void smooth_start(double error, double variance);
  [[nodiscard]] bool is_near(const Linearization& steps, int index) const;
  bool linearize(const Samples::Sample& sample);
  void predict(const Linearization& steps, int index);
  void weigh(int sensor, double reading, Outcome& outcome);
  void fail();

  Plant plant_;
  Model model_;
  NoiseScore* score_;
  int d_, m_, n_, p_;
  int age_ = 0;           ///< the samples since the last jump, counted until it has settled
  Eigen::Index size_;     ///< the entries of x that are in use
  bool scores_ = false;   ///< the present sample's readings go on the tape
  bool smooths_ = false;  ///< they refine the start
  Linearization own_step_;
  Transition transition_;
  Vector innovations_;
  Matrix seen_, carried_, scratch_, outputs_, outputs_by_theta_, outputs_by_state_;
  Vector row_, feature_, direction_, gain_, spread_;
};

}  // namespace flexplore::detail
