#pragma once

#include <cstdint>
#include <limits>
#include <memory>
#include <optional>
#include <string>
#include <variant>
#include <vector>

#include "flexplore/estimate.hpp"
#include "flexplore/timing.hpp"

namespace flexplore {

class Learner;
class Policy;

/// How the inputs are chosen. Durations are counted in steps.
namespace policy {

/// FLEX: the input that most increases the information of the next samples, to first order.
struct Flex {
  /// The paper's rank-one rule on this output alone, with no extension. By default all outputs
  /// count, an input may itself be a feature, an input that acts late is followed, and a model that
  /// is not affine in u also gets inputs below the full amplitude. With sensors or a small physical
  /// model, the default plans ahead. With a network above Options::exact_limit, it takes turns with
  /// ordinary inputs.
  std::optional<int> row{};
  /// The paper's rule on an output drawn at each step from those that have parameters.
  bool random_row = false;
};

/// The first input of the plan that gains most information through the learned model.
struct Lookahead {
  int horizon = 18;
  int candidates = 12;  ///< plans tried at each step, the last best among them
};

/// Uniform in the cube of half-width gamma / sqrt(m), or within the input bounds.
struct Random {};

/// A random direction at full amplitude.
struct MaxRandom {};

/// A random direction at full amplitude, held.
struct HeldRandom {
  int hold = 12;
};

/// A sine at full amplitude. It does best at a resonance of the plant.
struct Periodic {
  double period = 50;
};

/// The input that takes the state furthest from all states seen so far.
struct Uniform {};

/// D-optimal inputs, planned by gradient ascent for a whole episode and played open-loop.
struct Episodic {
  int horizon = 50;
  int iterations = 30;
};

/// A maximum-length binary sequence on each input.
struct Prbs {
  int hold = 12;  ///< steps for each bit
};

/// Sines with random phases, evenly spaced in log frequency.
struct Multisine {
  double shortest_period = 12;
  double longest_period = 200;
  int tones = 6;  ///< for each input
};

/// A sine that sweeps from the longest period to the shortest, again and again.
struct Chirp {
  double shortest_period = 12;
  double longest_period = 200;
  int sweep = 300;
};

}  // namespace policy

/// How the weights are learned.
namespace learner {

/// One Adam step on a batch of transitions, drawn from the whole run.
struct Adam {
  /// For a network, in standardised units. 0 freezes the weights.
  double learning_rate = 0.02;
  int batch = 100;
};

/// Recursive least squares, for a model that is linear in its parameters.
struct LeastSquares {};

/// Levenberg-Marquardt over a store of transitions, a bounded amount of work at each step.
struct GaussNewton {
  int capacity = 2000;  ///< transitions; a full store drops the least informative
};

}  // namespace learner

using PolicyChoice =
    std::variant<policy::Flex, policy::Lookahead, policy::Random, policy::MaxRandom,
                 policy::HeldRandom, policy::Periodic, policy::Uniform, policy::Episodic,
                 policy::Prbs, policy::Multisine, policy::Chirp, std::shared_ptr<Policy>>;

using LearnerChoice = std::variant<learner::Adam, learner::LeastSquares, learner::GaussNewton,
                                   std::shared_ptr<Learner>>;

/// The rig's limits. Each list is empty, or has one value for each input or state. Infinite values
/// mean no limit.
struct Limits {
  /// These hold exactly, under every policy.
  std::vector<double> input_min{};
  std::vector<double> input_max{};
  /// The largest change between two returned inputs. The first input starts from the allowed
  /// input that is nearest to zero. At the first step and at a reset, the change counts from
  /// Feedback::applied if that is given.
  std::vector<double> input_rate{};

  /// Kept by a predictive filter, which starts with small inputs. It is no interlock.
  std::vector<double> state_min{};
  std::vector<double> state_max{};
  int state_horizon = 30;  ///< the fewest steps of prediction
};

struct Options {
  double dt = 0;  ///< the time between two states; required
  /// The largest Euclidean norm of an input. Optional if every input has both bounds.
  double gamma = std::numeric_limits<double>::infinity();

  PolicyChoice policy = policy::Flex{};
  LearnerChoice learner = learner::Adam{};
  Limits limits{};

  /// States that wrap around every 2 pi.
  std::vector<int> angles{};
  /// Learn from the mean of this many transitions. A remedy for noisy sensors.
  int smoothing = 1;

  /// The Gram matrix M starts as this times the identity. By default it is chosen to suit the
  /// learner and the size of the features: 1e-3 for Adam on an ordinary network.
  std::optional<double> regularization{};
  /// M is multiplied by this at each transition, but never falls far below its start. From 0.5
  /// to 1; 0.99 remembers about 100 transitions.
  double forgetting = 1;
  /// M is exact for up to this many coupled parameters. Above it, M is block-diagonal, and a
  /// network's dense layers have Kronecker factors.
  int exact_limit = 2048;

  std::uint64_t seed = 0;  ///< of every random draw

  /// By default that of a restored checkpoint, else that of Model::timing if the learner can work
  /// with it, else Euler. Least squares and a learner of your own need Euler.
  std::optional<Integrator> integrator{};
  /// Up to 1,000 steps, or kAutoDelay, which looks as far as 32. By default that of a restored
  /// checkpoint, else that of Model::timing, else none.
  std::optional<Delay> delay{};

  /// Readings are noisy measurements of these states, and all states are estimated. A model with
  /// `observe` has sensors without this. Sensors need Gauss-Newton, which takes the place of the
  /// default learner, or Adam with a learning rate of 0, which estimates only the state.
  std::vector<int> measured{};
  /// Each sensor's standard deviation. By default it is estimated.
  std::vector<double> noise{};
  /// With sensors, a rough guess of the first state. By default the model's state of rest.
  std::vector<double> start{};
  std::vector<Bound> bounds{};

  /// Explore for the sake of these parameters, with the others still unknown. The name of a tensor
  /// stands for all its entries.
  std::vector<std::string> focus{};
  /// Explore for the sake of the predictions at these points (x, u), one after another.
  std::vector<double> target{};

  /// The standard deviation of `start`, for all states or for each. 0 says that the first state is
  /// known. By default it is twice as far as the state moves.
  std::vector<double> start_error{};

  /// StepReport::done is set while the 95% interval of each physical parameter, or of each in
  /// focus, is within this share of its value. For a network, it is the error on transitions that
  /// are not yet learned, as a share of the rates' spread.
  std::optional<double> until{};
};

}  // namespace flexplore
