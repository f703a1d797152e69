#pragma once

#include "estimate/prediction_errors.hpp"
#include "flexplore/options.hpp"

namespace flexplore::detail {

/// How many samples a run keeps, each of this many numbers.
int record_capacity(const Options& options, int numbers);

/// The prediction error method within a control loop.
///
/// A live filter takes the samples as they come. Behind it the solver's passes go over the stored
/// ones, a few in each step, and their result replaces the live one whenever a pass has caught up.
/// When the record is full, the live filter's knowledge becomes the base of the next passes. So
/// every sample counts once, whatever its error. Nothing allocates after construction.
class OnlineFilter {
 public:
  /// The stored samples that a step filters. A pass over t of them, with its sweep, then takes t /
  /// 5 steps.
  static constexpr int kFilteredInStep = 8;

  /// All of these must outlive it. It refines the states at this many jumps.
  OnlineFilter(const Plant& plant, Prior& prior, Samples& samples, GramInverse& information,
               int jumps);
  OnlineFilter(const OnlineFilter&) = delete;
  OnlineFilter& operator=(const OnlineFilter&) = delete;

  [[nodiscard]] KalmanFilter::Belief& belief() { return live_.belief; }
  [[nodiscard]] const KalmanFilter::Belief& belief() const { return live_.belief; }
  [[nodiscard]] const Plant& plant() const { return plant_; }
  [[nodiscard]] const Prior& prior() const { return prior_; }
  [[nodiscard]] GramInverse& information() { return live_.information; }
  [[nodiscard]] const Vector& innovations() const { return live_.innovations(); }
  /// As in PredictionErrors, when the last pass ended.
  [[nodiscard]] double noise_doubt() const { return errors_.noise_doubt(); }
  /// Tells the listener of the passes, and makes the call when one has caught up.
  void watch(FilterListener& listener, std::function<void()> after_pass);
  /// Whether the record is all that it has learned from.
  [[nodiscard]] bool has_only_record() const { return has_base_ == 0; }

  /// Adds a sample to the record. Unless the filter `is_on`, the oldest may be lost for it.
  void record(VectorIn point, VectorIn reading, double duration, bool is_on = true);
  /// Gives the newest sample to the live filter.
  KalmanFilter::Outcome take();
  /// Does a step's share of the passes, and gives the model the best parameters so far.
  void improve();

  /// Forgets what the record has taught, and goes on from this state under the belief's hypothesis.
  /// The passes will take the whole record.
  void restart(VectorIn guess);
  /// Takes what the live filter knows as given. The passes take only the samples still to come.
  void rebase();
  /// Adds the information of other samples under this hypothesis, but not their errors.
  void add_information(const Samples& other, const Hypothesis& hypothesis);

  /// Gives the jumps in a copy of the record the best states that are known for them.
  void write_starts(Samples& copy) const { errors_.write_starts(copy); }

  // A checkpoint of a run with sensors has other fields between these two.
  void serialize_counts(Archive& archive);
  void serialize(Archive& archive);

 private:
  void restart_passes();
  void follow_model();

  Plant plant_;
  Prior& prior_;
  Samples& samples_;
  KalmanFilter live_;
  PredictionErrors errors_;
  Solver solver_{PredictionErrors::kSchedule};
  PredictionErrors::Base base_;
  int has_base_ = 0;
  int has_rolled_ = 0;  ///< the record has been full
  int fresh_ = 0;       ///< the samples since the base
  Vector theta_;
};

}  // namespace flexplore::detail
