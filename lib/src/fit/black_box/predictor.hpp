#pragma once

#include <optional>
#include <vector>

#include "data/samples.hpp"
#include "data/windows.hpp"
#include "model/state_space.hpp"
#include "plant/dynamics.hpp"

namespace flexplore::detail::black_box {

/// Rows of a log, and how the built-in network is to follow them.
struct Record {
  /// Takes these stretches of the log. `windows` then counts them in samples.
  Record(const Log& log, const Windows& stretches, const StateSpace& layout, std::vector<int> read,
         const DelayLine& line, double period);

  /// The states at another record's samples, where they belong here. The others are NaN.
  [[nodiscard]] Matrix states_from(const Record& other, const Matrix& states) const;
  /// An integrator's workspace serves one thread.
  [[nodiscard]] int workers() const;
  [[nodiscard]] int sensors() const { return static_cast<int>(measured.size()); }

  StateSpace network;
  std::vector<int> measured;
  DelayLine delay_line;
  double dt;
  Samples samples;
  Windows stretches, windows;
  bool has_gaps = false;
  std::vector<bool> wraps;  ///< of each sensor
  Vector least_noise;       ///< each sensor's deviation, or 0
  Vector low, high;         ///< of theta
  /// For any integrator but Euler's.
  mutable std::optional<Dynamics> dynamics;
};

/// The built-in network in innovations form: with e the reading less the predicted one, the next
/// predicted state is the model's step plus gain e. The gain is the noise model. Without one, the
/// prediction is a free run. States and innovations are standardised by the network's scales.
struct Predictor {
  [[nodiscard]] bool has_gain() const { return gain.size() > 0; }
  [[nodiscard]] bool has_units(const Record& record) const {
    return learned > record.network.offset(StateSpace::kHidden);
  }

  Vector theta;
  Matrix gain{};
  int learned = 0;      ///< the first so many of theta: its linear part, or the units too
  Vector deviations{};  ///< of the prior, for those and then for the gain
  Matrix states{};      ///< at each sample, or NaN where it has not been

  // What the last fit has found.
  Matrix innovations{};    ///< at each sample, or NaN
  double cost = HUGE_VAL;  ///< twice the negative log-likelihood
  double complexity = 0;   ///< what Occam's factor adds to that, for the evidence
  double freedom = 0;      ///< how many values the samples have set, and not the prior
  double readings = 0;
  double memory = 1;  ///< so many innovations count as one
  bool converged = false;
  Matrix information{};  ///< of the samples alone, about the learned values and then the gain
};

/// Steps a predictor from sample to sample, and with it the slopes of its state.
class Recursion {
 public:
  /// The slopes have a row for each learned value, each entry of the gain, and each first state. A
  /// gain counts in `gain_units`. All arguments must outlive it.
  Recursion(const Record& record, const Predictor& predictor, const Matrix& gain_units,
            bool has_slopes);

  void start(VectorIn first);
  /// Sets the innovations, with 0 for a missing reading.
  void read(int sample);
  /// On to this sample, from the one that was read.
  void step(int sample);

  Vector state, innovation;
  std::vector<bool> is_read;
  Matrix slopes;  ///< a column for each state

 private:
  void add_rate(double duration);
  void add_rate_slopes(double duration);
  void add_euler_step(const Samples::Sample& sample);
  void add_integrated_step(const Samples::Sample& sample);

  const Record& record_;
  const Predictor& predictor_;
  const Matrix& gain_units_;
  bool has_slopes_;
  int d_, m_, units_;
  StateSpace::ConstWeights linear_, hidden_, out_;
  Eigen::Map<const Vector> bias_, hidden_bias_, offset_, spread_, rate_;
  Vector point_, activity_, next_;
  Matrix transition_, next_slopes_;
  Matrix raw_point_, raw_rate_, by_theta_;
};

/// The Jacobian of a step of the standardised state, at its mean.
Matrix transition_of(const Record& record, const Vector& theta);
/// The logarithm of the spectral radius.
double log_radius(Matrix power);
/// That of this transition: how fast the fastest mode grows in a step.
double growth_of(const Record& record, const Vector& theta);

}  // namespace flexplore::detail::black_box
