#pragma once

#include <optional>

#include "estimate/information/purpose.hpp"
#include "estimate/observer.hpp"
#include "estimate/rivals/findings.hpp"
#include "explorer/estimator.hpp"
#include "explorer/goal.hpp"
#include "explorer/progress.hpp"
#include "explorer/stillness.hpp"
#include "flexplore/explorer.hpp"
#include "model/state.hpp"
#include "plan/limits/pose_holder.hpp"
#include "plan/policies/escape.hpp"
#include "plan/policies/input_shapes.hpp"
#include "plan/safety/safety_filter.hpp"

namespace flexplore {
namespace detail {

class Stream;

/// The longest delay that is sought, in steps.
constexpr int kLongestSoughtDelay = 32;

/// For these options, with these layers or none.
GramInverse make_information(const Options& options, const Dynamics& dynamics,
                             const Layering* layering);

/// Versions 1 and 2 kept a guard's margins and its plan. The safety filter has no use for them, and
/// starts anew.
void skip_state_guard(const Limits& limits, const Model& model, Stream& stream);

/// The parts of a run, and all that they have learned except the weights. They refer to each other.
struct Exploration {
  /// An integrator or a delay that the options lack is taken from the model.
  Exploration(Model learned, const Options& given);
  Exploration(const Exploration&) = delete;
  Exploration& operator=(const Exploration&) = delete;

  Context context() { return {model, information, limits, generator, options.dt, steps}; }
  [[nodiscard]] double delay() const { return delayed.delay_line().delay; }
  /// Tells the model what its weights are being learned with.
  void share_timing() const;

  /// Moves the parameters within their bounds.
  void keep_bounds();

  /// False if the model threw inside a user's policy or learner.
  template <class Call>
  bool survive(const Call& call) {
    try {
      return call();
    } catch (const std::exception&) {
      if (state_of(model).source->failure.empty()) throw;
      return false;
    }
  }

  // The parts of a step, in their order.
  /// Says whether the reading has followed from the last.
  bool estimate(VectorIn x, const Feedback& feedback, StepReport& report);
  void note_progress(VectorIn x, bool follows, StepReport& report);
  /// Notes where the plant is, for its bounds and its rest.
  void watch(VectorIn x, bool follows, bool rests, const StepReport& report);
  /// Writes what is added to the nominal input.
  void choose(VectorOut input);
  /// Makes that the whole input, within every limit.
  void limit(bool rests, VectorOut input, StepReport& report);

  void serialize(Stream& stream);

  Options options;  ///< with an integrator and a delay
  bool has_sensors, integrator_is_named;
  bool began_with_bounds;  ///< a checkpoint needs the same, whatever bounds were set later
  Model model;
  Generator generator;
  InputLimits limits;
  NominalLaw law;
  ParameterBounds bounds;
  Dynamics planned;  ///< for (x, u), from when u acts
  Dynamics delayed;  ///< for transitions, with the inputs that acted in them
  InputHistory history;
  Observer observer;
  Layering layering;  ///< it has no layers unless M does
  GramInverse information;
  std::unique_ptr<LayerSurvey> survey;    ///< null without layers
  std::unique_ptr<LayerGain> layer_gain;  ///< null unless the policy goes by the layers alone
  std::unique_ptr<Purpose> purpose;       ///< for a focus or a target that no layer gain serves
  std::unique_ptr<SafetyFilter> safety;   ///< null without state bounds
  EndStops stops;
  std::optional<InputShapes> shapes;  ///< for a physical model
  std::unique_ptr<Estimator> estimator;
  std::shared_ptr<Policy> policy;
  std::optional<PoseHolder> holder;  ///< for a robot
  std::optional<Escape> escape;      ///< for the policies that go by the model's promises
  std::optional<Progress> progress;
  std::optional<Stillness> stillness;
  std::unique_ptr<Goal> goal;  ///< null without `until`
  Transitions recent;          ///< of whole states, for their noise and their delay

  std::int64_t steps = 0;
  int sample_lost = 0;   ///< 1 if the next reading does not follow from the last
  bool blocked = false;  ///< this step's transition was lost to a jump, or rejected
  Vector held_before;    ///< what the rate counted from at the last step
  Vector first_theta;    ///< the weights at the start of the run
  Vector theta_before;
  Vector bounded_theta;
  Vector last_nominal, last_added, sighted, doubts;
  Matrix point, features;

  /// The last assessment, and what it holds for.
  struct Reviewed {
    Review review{};
    std::int64_t step = -1;
    Vector theta{};
  };
  Reviewed reviewed;
};

}  // namespace detail

/// What an Explorer hands out references to. A restored checkpoint replaces only the run.
struct Explorer::State {
  Options options;  ///< as given
  Model model;
  std::unique_ptr<detail::Exploration> run;
  Vector input;
  StepReport report{};
};

}  // namespace flexplore
