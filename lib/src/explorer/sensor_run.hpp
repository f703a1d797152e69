#pragma once

#include <optional>

#include "estimate/prediction_errors.hpp"
#include "estimate/state_guess.hpp"
#include "explorer/exploration.hpp"
#include "model/state_space.hpp"

namespace flexplore::detail {

/// A filter follows the readings as they come. Behind it, a review goes over the stored ones, a few
/// in each step, and its result replaces the filter's whenever it has caught up. When the store is
/// full, the filter's knowledge becomes the base of the next reviews.
class SensorRun final : public Estimator {
 public:
  explicit SensorRun(Exploration& run);

  [[nodiscard]] int sensors() const override { return sensors_.size(); }
  [[nodiscard]] bool wraps(int sensor) const override { return sensors_.wraps(sensor); }
  std::shared_ptr<Policy> make_policy(const Parts& parts) override;
  void follow(VectorIn reading, StepReport& report) override;
  void jump(VectorIn reading) override;
  void conclude() override;
  [[nodiscard]] bool can_plan() const override;

  void warm_start(const Log& log) override;
  [[nodiscard]] Vector noise_std() const override;
  Assessment assess() override;
  void serialize(Stream& stream) override;

 private:
  /// The first guess of a sensor's noise, as a share of its spread.
  static constexpr double kFirstNoise = 0.05;
  static constexpr double kFewestForNoise = 10;

  /// How much of the first readings the guesses rest on.
  enum Stage : std::uint8_t { kClosed, kOnNone, kOnFirst, kConfirmed };

  Track::Outcome take(VectorIn reading, double duration);
  void note_resolution(VectorIn reading);
  void consider_opening();
  void rehearse(VectorIn reading);
  void open();
  /// What the last rehearsal suggests, at the prior's theta.
  void write_first_hypothesis(Hypothesis& hypothesis) const;
  void start_network();
  void review();
  void brief_guard();

  // In sensor_check.cpp.
  struct Refit;
  enum class DelayCheck : std::uint8_t { none, quick, thorough };
  Refit refit(const Samples& samples, Integrator integrator, DelayCheck search,
              const Hypothesis& from);
  void check(Assessment& assessment);

  Exploration& run_;
  int d_;
  Sensors sensors_;
  Prior prior_;
  Plant plant_;
  StateGuess state_guess_;
  Samples samples_;
  Track live_;
  Review review_;
  Review::Base base_;
  std::optional<StateSpace> network_;
  int stage_ = kClosed;
  int has_base_ = 0;
  int has_rolled_ = 0;  ///< the store has been full
  int fresh_ = 0;       ///< the samples since the base
  Vector last_reading_, resolution_, first_noise_, seen_;
  Matrix rehearsed_inputs_, whitened_, state_covariance_;
  Vector point_, reading_, theta_, rate_variances_;
};

}  // namespace flexplore::detail
