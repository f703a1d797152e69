#pragma once

#include "estimate/kalman_filter.hpp"
#include "plant/parameter_bounds.hpp"

namespace flexplore::detail {

/// What is assumed before any sample.
struct Prior {
  /// About the model's present parameters. `strength` multiplies the precision.
  Prior(const Model& model, const ParameterBounds& bounds, int sensors,
        const std::vector<double>& noise, double strength = 1);

  /// The precision of each parameter. It yields to one that has moved further than expected.
  void write_precision(VectorIn theta, VectorOut precision) const;
  /// The next theta on the way to `belief`'s best: within the bounds, and not so far that the
  /// linearisation is useless.
  void write_next(const Track::Belief& belief, GramInverse& information, VectorOut next);
  void serialize(Archive& archive);

  Vector origin, deviations;
  std::vector<int> held;
  ParameterBounds bounds;
  bool noise_is_given;
  Vector least_noise;  ///< each sensor's variance, if that is given
  Vector least_spread;
};

/// Goes over stored samples again and again, each time with a better hypothesis: Gauss-Newton for
/// theta and the delay, and Fisher scoring for the noise. So what a filter got wrong while theta
/// was far off does not stay in the estimate. Nothing allocates after construction.
class Review {
 public:
  /// A track's knowledge at some sample, which stands for those before it.
  struct Base {
    Track::Belief belief;
    GramInverse information;
  };

  /// The prior must outlive it. It refines the states at this many jumps.
  Review(const Plant& plant, Prior& prior, const GramInverse& shape, int jumps = 32);
  Review(const Review&) = delete;
  Review& operator=(const Review&) = delete;

  /// Forgets the passes so far, and starts the next from here.
  void restart(const Hypothesis& hypothesis);
  /// After that: takes the guesses at the jumps to be nearly right.
  void trust_guesses(const Samples& samples);
  /// Or takes the states at the jumps from a review of the same samples.
  void inherit_starts(const Review& other);
  /// Takes up to `budget` of the samples from `first` on, which follow the base, or else the prior.
  /// Returns true if a pass has just reached the last of them; track() then holds its result.
  bool work(const Samples& samples, int first, const Base* base, int budget);
  /// Whole passes over all samples until they gain nothing. Says whether that came to be.
  bool settle(const Samples& samples, int most_passes);
  /// The same from the best of several delays, if the delay line is open. Unless it is `thorough`,
  /// it tries others only if the present one is not a minimum.
  bool settle_delay(const Samples& samples, int most_passes, bool thorough);

  [[nodiscard]] Track& track() { return track_; }
  /// Each sensor's innovations over one more pass, a column for each sample.
  Matrix innovations(const Samples& samples, Matrix* states = nullptr);

  void serialize(Archive& archive);

  bool seeks_delay = false;         ///< every other pass tries a delay far from the present one
  bool doubts_disturbances = true;  ///< off for the most likely noise, which gives safer errors
  bool learns = true;               ///< off to estimate only the noise
  /// For a plant that needs a controller: no disturbance falls far below what the data could show.
  bool expects_disturbances = false;

 private:
  void begin_pass(const Samples& samples, int first, const Base* base);
  void take(const Samples::Sample& sample);
  void keep_start();
  void judge_trial();
  void judge_rival();
  void propose();
  void propose_noise();

  Plant plant_;
  Prior& prior_;
  GramInverse information_;
  Track track_;
  Hypothesis trial_, accepted_;
  double accepted_cost_ = 0, accepted_best_cost_ = 0;
  int accepted_samples_ = 0;  ///< 0 if there is nothing to beat
  int cursor_ = 0;            ///< the samples that this pass has taken
  /// The states at the jumps, as the last accepted pass has found them, and as this one does.
  std::vector<Track::Start> starts_, next_starts_;
  int known_jumps_ = 0, jumps_ = 0;
  int halvings_ = 0;
  int turn_ = 0;  ///< counts the rival delays round
  int is_rival_ = 0;
  double gain_ = 0;  ///< in cost, that the last proposal promised
  Vector precision_, change_;
};

}  // namespace flexplore::detail
