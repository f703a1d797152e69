#pragma once

#include <memory>
#include <optional>

#include "data/transitions.hpp"
#include "estimate/experiment.hpp"
#include "estimate/posterior.hpp"
#include "flexplore/explorer.hpp"
#include "plan/policies/policies.hpp"

namespace flexplore::detail {

struct Exploration;
class OnlineFilter;
class Stream;

/// Turns readings into a state to act on, better parameters, and information.
class Estimator {
 public:
  /// The record, to be fitted as a log would be.
  struct Evidence {
    Experiment experiment;
    Hypothesis start;
    /// False if the run knows more than the record does, and its own errors count.
    bool gives_errors;
  };

  virtual ~Estimator() = default;

  [[nodiscard]] virtual const Sensors& sensors() const = 0;
  /// The prediction error method, if it runs in this run or is yet to. Otherwise null.
  virtual OnlineFilter* filter() = 0;
  /// The policy of the options, going by the readings' information if it goes by any.
  virtual std::shared_ptr<Policy> make_policy(const Parts& parts) = 0;

  /// Takes the readings one period after the last.
  virtual void follow(VectorIn reading, const Feedback& feedback, StepReport& report) = 0;
  /// Takes readings that do not follow from the last.
  virtual void jump(VectorIn reading) = 0;
  /// Brings M up to date, with a step's share of any passes over earlier samples. Returns half of
  /// what this step's sample has added to log det M.
  virtual double add_information() = 0;
  /// Two standard deviations of each estimated state.
  virtual void write_doubts(VectorOut doubts) { doubts.setZero(); }
  /// False while the model cannot yet predict anything.
  [[nodiscard]] virtual bool can_plan() const = 0;
  /// Whether a step that adds no information is a wasted one.
  [[nodiscard]] virtual bool should_learn() const = 0;

  virtual void warm_start(const Log& log) = 0;
  [[nodiscard]] virtual Vector noise_variances() = 0;
  /// As far as M tells, which takes the model and its timing to be right.
  virtual Posterior own_posterior() = 0;
  /// Nothing if there is too little to fit.
  virtual std::optional<Evidence> evidence() = 0;

  virtual void serialize(Stream& stream) = 0;
  /// Reads M and the learner of versions 1 and 2, which had no layers, and learns the layers' part
  /// of M from their samples. `older` has the shape that M had there.
  virtual void read_without_layers(Stream& /*stream*/, GramInverse& /*older*/) {}
  /// Follows the rest of a checkpoint. Versions 1 and 2 had no record, but the latest transitions,
  /// and these few older ones.
  virtual void serialize_record(Stream& /*stream*/, const Transitions& /*older*/) {}
};

/// With fewer samples, the noise is not known.
constexpr int kFewestSamples = 10;

/// For readings that are the state.
std::unique_ptr<Estimator> whole_state_estimator(Exploration& run);
/// For those that are not.
std::unique_ptr<Estimator> sensor_estimator(Exploration& run);

}  // namespace flexplore::detail
