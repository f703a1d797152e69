#pragma once

#include <array>
#include <memory>

#include "flexplore/explorer.hpp"
#include "flexplore/extend.hpp"

namespace flexplore::detail {

struct Exploration;

/// Says when a run knows as much as Options::until asks. Only construction and the outlook
/// allocate.
class Goal {
 public:
  virtual ~Goal() = default;

  /// Takes how far off a rate, or a sensor's change, was predicted before it was learned.
  virtual void note_prediction(int /*output*/, double /*error*/, double /*value*/) {}
  /// Once in each step.
  bool is_met(std::int64_t step);
  [[nodiscard]] virtual Outlook outlook() const = 0;

  [[nodiscard]] virtual std::string shape() const = 0;
  virtual void serialize(Archive& archive);

 protected:
  /// The largest error, as a share of what it is held against. Infinite if that is not known.
  virtual double measure() = 0;
  /// The power of the steps by which that has fallen since at least half of the run. Nothing if the
  /// run is too short to say.
  [[nodiscard]] std::optional<double> decay(std::int64_t step) const;
  /// Whether it has hardly fallen, in a run that is long enough to say so.
  [[nodiscard]] bool has_stalled(std::int64_t step) const;

  explicit Goal(double until) : until_(until) {}

  double until_;
  double share_ = HUGE_VAL;  ///< the last measure

 private:
  /// The step and the measure at the last two powers of two, the older first.
  std::array<double, 4> marks_{};
};

/// Null without Options::until. Throws BadInput if the model's errors cannot be followed.
std::unique_ptr<Goal> make_goal(Exploration& run);

}  // namespace flexplore::detail
