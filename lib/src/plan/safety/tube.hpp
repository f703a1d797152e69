#pragma once

#include "plan/safety/backup.hpp"
#include "plan/safety/drive.hpp"
#include "plan/safety/settling.hpp"

namespace flexplore::detail {

/// Where the bounded outputs may go, step by step, if one input is sent and the backup acts from
/// then on. Plants drawn from the linear model's posterior are rolled out side by side, and each is
/// disturbed by a stretch of that model's past errors. Nothing allocates after construction.
class Tube {
 public:
  /// A forecast is held against the plant for so many steps.
  static constexpr int kCheckedSteps = 24;

  /// A row for each bounded output, and a column for each step.
  struct Walls {
    Matrix low, middle, high;
    int steps = 0;
    bool is_lost = false;  ///< after those, a plant has run away
  };

  /// The bounded outputs are the model's first. The model and the backup must outlive it.
  Tube(const LinearModel& model, const Backup& backup, int bounded, int least_steps);

  [[nodiscard]] Walls make_walls() const;
  /// Draws the plants, and takes them through the inputs that are on their way, the oldest first.
  void start(MatrixIn pending);
  /// What the backup would send now.
  void write_backup(const Drive& drive, VectorOut input) const;
  /// Goes on until the plant rests, as judged in each bounded output's `room`, and for at least
  /// `least` steps.
  void roll_out(VectorIn first, const Drive& drive, VectorIn room, int least, Walls& walls);

  /// Holds an earlier forecast against the outputs that this input has led to. The walls are moved
  /// apart by as much as such forecasts have lately erred.
  /// False if there is none.
  bool check(VectorIn input, VectorIn outputs);
  [[nodiscard]] bool has_begun_check() const { return checked_ == 0; }
  /// How far that forecast was from the last outputs.
  [[nodiscard]] const Vector& errors() const { return latest_errors_; }
  /// The model's own memory, after the inputs that are on their way.
  [[nodiscard]] auto arrived_memory() const { return arrived_.row(0).matrix(); }
  /// The plant has not gone on from where that forecast began.
  void drop_check() { checked_ = kUnchecked; }

  void serialize(Archive& archive);

 private:
  static constexpr int kUnchecked = -1;
  /// The first is the model itself, undisturbed.
  static constexpr int kPlants = 8;
  using Lanes = Eigen::Array<double, kPlants, Eigen::Dynamic>;
  using Lane = Eigen::Array<double, kPlants, 1>;

  /// Under `inputs_`. If it `has_law`, it also writes the next `nominals_`.
  void advance(const Lanes& coefficients, Lanes& memories, int step, bool has_law = false);
  /// Cuts `inputs_` so that their sums with `nominals_` need only this share of the drive.
  void limit_sums(const Drive& drive, double share);

  const LinearModel& model_;
  const Backup& backup_;
  int bounded_, least_steps_, delay_ = 0;
  Matrix normals_;
  Lanes coefficients_, arrived_, memories_, inputs_, nominals_, sums_, steers_, changes_;
  Matrix draw_;
  Settling settling_;
  // The forecast that is being checked.
  Lanes checked_coefficients_, checked_memories_;
  int checked_ = kUnchecked;  ///< its steps so far
  Vector errors_, widths_;    ///< their sums
  Vector latest_errors_;
  Vector caution_;  ///< the factor on each output's width
};

}  // namespace flexplore::detail
