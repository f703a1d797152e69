#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "flexplore/explorer.hpp"
#include "plan/safety/model_paths.hpp"
#include "plan/safety/pulses.hpp"
#include "plan/safety/region.hpp"

namespace flexplore::detail {

/// A predictive safety filter. It sends an input only if the backup would afterwards keep the whole
/// tube inside, and otherwise moves it towards the backup's own until that holds. Nothing allocates
/// after construction.
///
/// Its inputs are what is added to the nominal one, so the user's controller is part of its plant.
class SafetyFilter {
 public:
  /// `read` are the states that the sensors show, and `delay` is in whole steps.
  SafetyFilter(const Planning& planning, Region region, const std::vector<int>& read, int delay,
               int least_steps);

  struct Sight {
    VectorIn estimate;  ///< of the state
    VectorIn read;      ///< the same, with each reading in place of its state
    VectorIn doubts;    ///< how far each of those may be off, beyond a sensor's noise
    VectorIn added;     ///< to the nominal input, at the last step
    int delay;          ///< as it is now estimated, in whole steps
    bool follows;       ///< from the last, without a jump
    bool is_first;      ///< of the run, so that the input which the rig has is that of rest
  };
  void observe(const Sight& sight);
  /// Replaces u, which is within the input limits, if it is not safe, and says so.
  bool steer(Generator& generator, VectorOut u);
  /// Writes the backup's input. Once the rig `is_still`, that is the resting one, if it is safe.
  /// Says whether it is.
  bool rest(bool is_still, VectorOut u);

  [[nodiscard]] const Region& region() const { return region_; }
  /// The steps since the first pulses ended.
  [[nodiscard]] std::int64_t steps_since_answer() const { return static_cast<std::int64_t>(age_); }
  [[nodiscard]] Safety status() const;
  [[nodiscard]] std::string_view warning() const;

  /// Filters of the same shape can take over each other's checkpoint.
  [[nodiscard]] std::string shape() const;
  void serialize(Archive& archive);

 private:
  enum Phase : std::uint8_t { kUnseen, kStarting, kFiltering, kPulsing };
  enum Place : std::uint8_t { kInside, kBeganOutside, kPassed };

  void begin(const Sight& sight);
  /// Whether the outputs are too far from the last to be believed yet.
  bool is_spike();
  void note_place(VectorIn doubts);
  /// Readies the drive. Once the plant has answered, also the backup, its input and the tube.
  void prepare(bool rests);
  void move_aims(bool rests, double pace);
  /// False if it is not the time for a pulse.
  bool pulse(Generator& generator);
  /// Moves `wanted_` towards the backup's input until it is safe. Returns the share that is left.
  double make_safe();
  /// The largest such share by the walls, or 0 or 1 without the backup's.
  [[nodiscard]] double safe_share(const Tube::Walls* backed) const;
  double clearance_of(const Matrix& low, const Matrix& high, int steps);
  /// Whether the backup's own forecast soon passes a bound.
  bool expects_to_pass();
  /// During the last pulse, as a share of the way from home to the nearer bound. So many deviations
  /// of the noise do not count.
  [[nodiscard]] double moved(double noises = 0) const;
  /// Whether the pulses have shown enough for the linear model to take over.
  [[nodiscard]] bool has_answered() const;

  const InputLimits& limits_;
  const InputHistory& history_;
  Region region_;
  std::vector<int> watched_;  ///< the bounded states, and then others that help to predict them
  LinearModel model_;
  Backup backup_;
  Tube tube_;
  ModelPaths paths_;
  Pulses pulses_;
  Drive drive_;
  Backup::Sizes sizes_;
  Tube::Walls wanted_walls_, backup_walls_, other_walls_;

  Vector first_outputs_;  ///< the model's outputs count from these
  Matrix pending_;        ///< the inputs on their way, the oldest first
  Vector estimate_, outputs_, input_, wanted_, fallback_;
  /// For each bounded state.
  Vector bounded_, lowest_, highest_, pulse_low_, pulse_high_;
  int phase_ = kUnseen, place_ = kInside;
  int delay_ = 0;
  int spikes_ = 0;            ///< in a row
  int is_released_ = 0;       ///< the rig rests, and teaches nothing
  bool is_hopeless_ = false;  ///< even the backup is expected to pass a bound
  double amplitude_ = 0;      ///< the share of the inputs' range that is trusted
  double allowed_ = 1;        ///< the recent mean of the safe share
  double clearance_ = 1, age_ = 0, backup_steps_ = 0;
};

}  // namespace flexplore::detail
