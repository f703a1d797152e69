#pragma once

#include <cmath>
#include <cstdint>
#include <filesystem>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "flexplore/log.hpp"
#include "flexplore/model.hpp"
#include "flexplore/options.hpp"
#include "flexplore/types.hpp"

namespace flexplore {

/// What happened on the rig since the last step, if it was not what the explorer asked for, and
/// what its own controller wants. It refers to your vectors, and does not copy them.
struct Feedback {
  /// The input that was really applied in place of the last one returned. With a delay, it acts
  /// as late as that one would have.
  std::optional<Eigen::Ref<const Vector>> applied{};
  /// The state jumped (a reset, an end stop), and nothing is learned from the jump.
  bool reset = false;
  /// The state just before a jump, if it is known. The transition up to it is learned.
  std::optional<Eigen::Ref<const Vector>> before_jump{};
  /// What your own controller wants now. The explorer adds at most gamma to it, and keeps the sum
  /// within the input bounds and the rate.
  std::optional<Eigen::Ref<const Vector>> nominal{};
  /// Do not explore, but bring the rig to rest within its bounds. StepReport::at_rest says when.
  bool rest = false;
};

struct StepReport {
  bool learned = false;   ///< a transition went to the learner
  bool rejected = false;  ///< the transition was wild, or its update not finite, and was dropped
  bool steered = false;   ///< the policy's input was replaced to keep the state bounds
  /// Half the increase of log det M, in nats. It falls towards zero as exploration stops paying.
  double information_gain = 0;
  /// What the model's forward threw during the step, or nothing. Such points count as outside the
  /// model's domain.
  std::string model_error{};
  /// That a state bound is passed or about to be, or why exploring brings nothing at present, or
  /// nothing. A low gain then does not mean that the model is known. The text lasts as long as the
  /// program.
  std::string_view warning{};
  bool done = false;     ///< the goal of Options::until is met
  bool at_rest = false;  ///< Feedback::rest was given, and the rig is there
};

/// How the state bounds are being kept.
struct Safety {
  /// How far inside them the rig would stay, at worst, if the backup acted from the next step on. 1
  /// is half the range between two bounds, and below 0 is outside. Infinite without state bounds.
  double margin = HUGE_VAL;
  std::int64_t backup_steps = 0;  ///< at which the backup has acted, in whole or in part
};

/// How far the goal of Options::until is.
struct Outlook {
  /// If the errors go on falling as they have. Empty if that is not known yet, or if they will not.
  std::optional<std::int64_t> steps_left{};
  std::string out_of_reach{};  ///< why more steps will not meet the goal, or nothing
};

struct Assessment {
  std::vector<ParameterEstimate> estimates;
  /// Why errors were widened, with the option that would mend it.
  std::vector<std::string> warnings;
};

/// Learns a plant's dynamics online, and chooses the inputs that teach the model most.
/// The caller owns the loop:
///
///     for (...) x = rig.apply(explorer.step(x));
class Explorer {
 public:
  /// Throws BadInput for a bad option, contradictory limits, or a request that memory cannot hold.
  Explorer(Model model, const Options& options);
  Explorer(Explorer&& other) noexcept;
  Explorer& operator=(Explorer&& other) noexcept;
  ~Explorer();

  /// Learns from the transition that ended in x, updates the Gram inverse, and returns the next
  /// input, which is valid until the next step. The input is always finite and within gamma and the
  /// input limits. Throws BadInput for a wrong size or a value that is not finite, and then
  /// changes nothing. With the compiled engine it does not allocate.
  ///
  /// With sensors (see Options::measured), x holds their readings, and NaN for a missing one.
  const Vector& step(VectorIn x, const Feedback& feedback = {});
  /// Says that a reading was lost. The next counts as a jump, also after a checkpoint.
  void lose_sample();
  /// The same, and says that the last step's input never reached the rig. Returns the one before,
  /// which the rig is taken to keep, and from which the rate then counts.
  const Vector& withdraw_input();

  /// Replaces Limits::state_min and state_max between two steps. It allocates. If other states are
  /// bounded than before, the safety filter starts anew, so the rig should be at rest.
  void set_state_bounds(std::vector<double> min, std::vector<double> max);

  /// Counts points (N x (d + m)) as already learned by the model's current weights, so that
  /// exploration seeks what they lack.
  /// With sensors, the rows hold readings in place of states, and follow each other by dt.
  void warm_start(MatrixIn points);
  /// The same for a log, whose times and breaks matter with sensors.
  void warm_start_from(const Log& log);

  [[nodiscard]] const Model& model() const;
  /// The calls of step so far, those before a restored checkpoint included.
  [[nodiscard]] std::int64_t steps() const;
  [[nodiscard]] const StepReport& last_step() const;
  [[nodiscard]] Integrator integrator() const;
  /// In steps: as given, or the current estimate.
  [[nodiscard]] double delay() const;
  /// Whether step takes the readings of sensors, and how many values it takes.
  [[nodiscard]] bool has_sensors() const;
  [[nodiscard]] int reading_size() const;
  /// The state that the last step acted on: the reading, or with sensors the estimate.
  [[nodiscard]] std::vector<double> state() const;

  /// The predicted state one period after x, if u acts all that time.
  [[nodiscard]] Vector next_state(VectorIn x, VectorIn u) const {
    Vector next(x.size());
    next_state_into(x, u, next);
    return next;
  }

  /// False if the model is above Options::exact_limit, and M is block-diagonal.
  [[nodiscard]] bool information_is_exact() const;

  /// For each state, the standard deviation of the predicted rate at (x, u) that comes from the
  /// uncertain weights. It assumes that the model can represent the plant, and is infinite while
  /// there are too few transitions to estimate the noise.
  [[nodiscard]] std::vector<double> predictive_std(VectorIn x, VectorIn u) const;
  /// For each state, the standard deviation of the measured rates around the model. With sensors,
  /// that of each one's readings.
  [[nodiscard]] std::vector<double> noise_std() const;
  /// Each parameter with its standard error, which also covers how far the integrator or a finding
  /// has moved it. Throws BadInput if the information is not exact. It fits the run's record, so it
  /// is not for a control loop. The next three share that work until the next step.
  [[nodiscard]] std::vector<ParameterEstimate> estimates() const;
  /// The same, with warnings.
  [[nodiscard]] Assessment assess() const;
  /// What the model lacks. Each also has a warning in assess().
  [[nodiscard]] std::vector<Finding> findings() const;
  /// What the run cannot test for. These are no reason to distrust it.
  [[nodiscard]] std::vector<std::string> notes() const;
  /// For LinearizeOptions.
  [[nodiscard]] Uncertainty uncertainty() const;
  /// It is quick, and empty without Options::until.
  [[nodiscard]] Outlook outlook() const;
  [[nodiscard]] Safety safety() const;

  /// The whole state, with a format version and a checksum. An explorer that restores it goes on
  /// with the same inputs, bit for bit, on the same kind of processor.
  [[nodiscard]] std::string checkpoint() const;
  /// Throws BadInput, and changes nothing, if the checkpoint is damaged or comes from another
  /// model, policy, learner or dt, or from another integrator or delay than the options name.
  /// Limits and learning rates are this explorer's own.
  void restore(std::string_view checkpoint);
  /// The same through a file, which is replaced atomically.
  void save_checkpoint(const std::filesystem::path& file) const;
  void load_checkpoint(const std::filesystem::path& file);

 private:
  void next_state_into(VectorIn x, VectorIn u, VectorOut next) const;

  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace flexplore
