#pragma once

#include <functional>

#include "estimate/kalman_filter.hpp"
#include "estimate/solver.hpp"

namespace flexplore::detail {

/// The delay number `turn` of those that a search tries in an open line. Any first few cover the
/// line evenly in the root of the delay, as multiples of the golden ratio do.
double rival_delay(const DelayLine& delay_line, int turn);

/// The prediction error method: the likelihood of a filter's innovations, over stored samples.
///
/// Each pass has a better hypothesis, by Gauss-Newton for theta and the delay, and by Fisher
/// scoring for the noise. So what a filter got wrong while theta was far off does not stay in the
/// estimate. The budget counts samples. Nothing allocates after construction.
class PredictionErrors final : public Objective {
 public:
  /// The damping divides the step. The last try is taken whatever it costs, since the passes leave
  /// out the slope of the filter's gain, and their steps are not exact descent.
  static constexpr Solver::Schedule kSchedule{
      .first = 1, .least = 1, .most = 16, .fall = 16, .rise = 2, .tries = 4};

  /// A filter's knowledge at some sample, which stands for those before it.
  struct Base {
    KalmanFilter::Belief belief;
    GramInverse information;
  };

  /// The prior and the samples must outlive it, and the passes improve the samples' guesses. It
  /// refines the states at this many jumps, and linearises this many samples at once.
  PredictionErrors(const Plant& plant, Prior& prior, const GramInverse& shape, Samples& samples,
                   int jumps, int batch);
  PredictionErrors(const PredictionErrors&) = delete;
  PredictionErrors& operator=(const PredictionErrors&) = delete;

  /// Forgets the passes so far, and starts the next from here. So must the solver.
  void restart(const Hypothesis& hypothesis);
  /// After that: takes the guesses at the jumps to be nearly right.
  void trust_guesses();

  bool linearize(double& budget) override;
  Verdict propose(double damping, double& budget) override;
  Verdict evaluate(double& budget) override;
  /// Makes this the hypothesis of the next pass, and keeps what is known of the starts.
  void return_to(const Hypothesis& hypothesis) { trial_ = hypothesis; }

  /// When linearize has ended, this holds the result of a whole pass.
  [[nodiscard]] KalmanFilter& filter() { return filter_; }
  /// Gives the jumps in a copy of the samples the states that the last pass has found there. One
  /// that it has not seen gets the guess of the sample after it.
  void write_starts(Samples& copy) const;
  /// Gives a hypothesis the parameters and the delay to which the last pass has pointed.
  void write_step(Hypothesis& hypothesis) const {
    hypothesis.theta = planned_.theta;
    hypothesis.delay = planned_.delay;
  }
  /// The variance number `index` over its own error, as the last pass has found them.
  [[nodiscard]] double significance(Eigen::Index index) const;
  /// Errors at the estimated variances are too small (Kackar and Harville, 1984). This factor on
  /// theta's variance takes a disturbance to be one of its own errors larger.
  [[nodiscard]] double noise_doubt() const;
  void serialize(Archive& archive);

  // A pass takes the samples from `first` on. They follow the base, or else the prior.
  int first = 0;
  const Base* base = nullptr;

  bool has_first_state = false;  ///< the first sample is the one that the prior speaks of
  bool seeks_delay = false;      ///< each iteration also tries a delay far from the present one
  bool learns = true;            ///< off to estimate only the noise
  double tolerance = 0;          ///< a step that promises less than this in cost is the last
  /// Null, or gets each sensor's innovations, a column for each sample.
  Matrix* innovations = nullptr;
  /// Called when a pass has just taken the last sample.
  std::function<void()> after_pass;

 private:
  void begin_pass();
  /// Goes on with the pass until it has taken this many samples. False if it has paused.
  bool filter_until(int count, double& budget);
  bool sweep(double& budget);
  void linearize_from(int index, int count);
  void keep_start();
  double plan_step();
  double plan_noise();
  void skip_version_2(Archive& archive);

  Plant plant_;
  Prior& prior_;
  Samples& samples_;
  GramInverse information_;
  NoiseScore score_;
  KalmanFilter filter_;
  Linearization steps_;
  /// That of the last whole pass, the undamped step from there, and the one being tried.
  Hypothesis accepted_, planned_, trial_;
  double accepted_cost_ = 0, accepted_best_cost_ = 0;
  int accepted_samples_ = 0;
  int passes_ = 0;  ///< whole ones, counted up to two
  int cursor_ = 0;  ///< the samples that this pass has taken
  /// The states at the jumps, as the last whole pass has found them, and as this one does.
  std::vector<KalmanFilter::Start> starts_, next_starts_;
  int known_jumps_ = 0, jumps_ = 0;
  int turn_ = 0;  ///< counts the rival delays
  int is_rival_ = 0, is_planned_ = 0;
  Vector precision_, change_;
  Matrix noise_information_;
};

}  // namespace flexplore::detail
