#pragma once

#include <vector>

#include "data/trajectory.hpp"
#include "estimate/least_squares.hpp"
#include "plant/dynamics.hpp"
#include "plant/sensors.hpp"

namespace flexplore::detail {

/// The error of simulating windows of a log with a model, and its derivatives. The values are the
/// learned parameters, and then the delay if that is free.
///
/// With e the error of a row, each column divided by its scale, the loss is the mean of
/// log(1 + |e|^2) / 2. A window that runs away has the largest loss from there on, and no slope.
///
/// Each window starts at its first row's readings, or at a state of its own that is estimated, as
/// in multiple shooting. The minimiser never sees those states. The normal equations have them
/// eliminated, window by window, and the next losses move them along with the values.
class Shooting final : public LeastSquaresProblem {
 public:
  struct Setup {
    /// Its delay line gives the delay and the hold.
    Dynamics dynamics;
    Sensors sensors;
    /// If it is given, the windows' first states are estimated, and start from it.
    const Trajectory* guess = nullptr;
    /// How many of the first parameters are values. By default all are.
    std::optional<int> learned{};
    /// A column's scale is its error without a model, so the loss has no units. If this is given,
    /// the scales are in this proportion.
    std::vector<double> noise{};
  };

  /// The log must outlive it.
  Shooting(Setup setup, const Log& log, Windows windows);

  /// Gives the model these parameters, and simulates. Infinite if the model cannot hold them.
  double loss(VectorIn values) override;
  /// By a backward sweep.
  void gradient(Vector& gradient) override;
  /// By a forward sweep.
  void normal_equations(Vector& gradient, Matrix& curvature) override;
  /// Fits the first states alone, if they are estimated, and returns the loss.
  double fit_starts(VectorIn values, int iterations = 4);

  // These describe the last call of loss().

  /// For each column, without each window's first rows.
  [[nodiscard]] std::vector<double> rmse(int skipped = 0) const;
  [[nodiscard]] const std::vector<double>& rmse_no_model() const { return rmse_no_model_; }
  [[nodiscard]] const Vector& scales() const { return scales_; }
  /// The share of the windows that ran away.
  [[nodiscard]] double runaways() const;
  /// How many of the errors are independent.
  [[nodiscard]] double independent_errors() const;
  [[nodiscard]] Trajectory trajectory() const;
  /// The windows' rows, each followed by a break: the readings, or else the simulated outputs.
  enum class Content : std::uint8_t { readings, outputs };
  [[nodiscard]] Log as_log(Content content) const;

  /// How far the steps of other dynamics are from these at the simulated states, as a share of a
  /// step.
  [[nodiscard]] double distance_to(Dynamics other);

  /// After normal_equations or fit_starts: by what factor the usual window multiplies an error in
  /// its first state, if it is simulated this many times as long.
  [[nodiscard]] double amplification(int lengths) const;

 private:
  /// What a window's first state has to do with the values.
  struct Elimination {
    Vector start;
    Matrix moves;  ///< a column for each value, and last the state's own step
    Matrix transition;
    double damping = 1e-4;
  };

  [[nodiscard]] int size() const { return learned_ + (delay_is_free_ ? 1 : 0); }
  [[nodiscard]] Eigen::Map<const Vector> reading(std::int64_t row) const;
  void measure_scales(const Setup& setup);
  void guess_starts(const Trajectory& guess);
  void write_inputs();
  double simulate();
  void simulate(std::size_t begin, std::size_t end);
  /// Notes the error of an output, and says whether the window goes on.
  bool note_error(std::size_t window, int step, const Matrix& outputs, Eigen::Index lane);
  /// dPhi/d(delay) at each point.
  Matrix delay_slopes(MatrixIn points, Dynamics::Durations durations);

  class Sweep;  ///< in shooting_slopes.cpp

  Dynamics dynamics_;
  Sensors sensors_;
  Model model_;
  const Log& log_;
  int d_, m_, p_, learned_;
  bool estimates_starts_;
  bool delay_is_free_ = false;
  Windows windows_;                    ///< the longest first
  std::vector<std::int64_t> offsets_;  ///< of each window's first column below
  std::vector<int> good_steps_;        ///< of each window, before it ran away; -1 if at once
  double rows_ = 0;
  // A column for each row of each window.
  Matrix points_;  ///< the state, and the inputs of the period that follows
  Matrix seen_;    ///< the input that the sensors see
  Matrix errors_;  ///< e, or 0 where the reading is missing
  std::vector<double> durations_;
  Vector window_losses_, scales_;
  Vector pending_;  ///< log(1 + this) is yet to be added to each window's loss
  std::vector<double> rmse_no_model_;

  Matrix starts_;
  /// A first state is pulled towards the centre by this precision, in units of the loss.
  Vector centre_, spread_, pull_;
  std::vector<Elimination> eliminations_;
  Vector values_, eliminated_at_;
  double loss_ = 0, own_share_ = 1;
};

}  // namespace flexplore::detail
