#pragma once

#include <memory>

#include "flexplore/explorer.hpp"
#include "plan/policies/policies.hpp"

namespace flexplore::detail {

struct Exploration;
class Stream;

/// The way of a sample where readings are not the state: it estimates states and parameters
/// together, and keeps the run's M as the information of the readings.
class Estimator {
 public:
  virtual ~Estimator() = default;

  [[nodiscard]] virtual int sensors() const = 0;
  [[nodiscard]] virtual bool wraps(int sensor) const = 0;
  /// The policy of the options, going by the readings' information if it goes by any.
  virtual std::shared_ptr<Policy> make_policy(const Parts& parts) = 0;

  /// Takes the readings one period after the last.
  virtual void follow(VectorIn reading, StepReport& report) = 0;
  /// Takes readings that do not follow from the last.
  virtual void jump(VectorIn reading) = 0;
  /// Does a step's share of the rest of the work, and tells the observer and the guard the result.
  virtual void conclude() = 0;
  /// False while the model cannot yet predict anything.
  [[nodiscard]] virtual bool can_plan() const = 0;

  virtual void warm_start(const Log& log) = 0;
  [[nodiscard]] virtual Vector noise_std() const = 0;
  virtual Assessment assess() = 0;
  virtual void serialize(Stream& stream) = 0;
};

/// Weak, so that a program without sensors, such as a demo, need not compile what is behind it.
[[gnu::weak]] std::unique_ptr<Estimator> make_estimator(Exploration& run);

}  // namespace flexplore::detail
