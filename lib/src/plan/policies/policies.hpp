#pragma once

#include <memory>
#include <string>

#include "estimate/information/gram_inverse.hpp"
#include "estimate/information/purpose.hpp"
#include "estimate/layers/layer_gain.hpp"
#include "estimate/observer.hpp"
#include "flexplore/extend.hpp"
#include "flexplore/options.hpp"
#include "plan/limits/end_stops.hpp"
#include "plan/trajectories.hpp"

namespace flexplore::detail {

class InputShapes;
class Region;

/// If the features are affine in u, the most informative inputs have full amplitude. Otherwise the
/// model must also see what lies in between.
bool features_are_affine_in_inputs(const Model& model, const InputLimits& limits);

/// The parts of the explorer that a built-in policy may keep. They outlive it.
///
/// A policy chooses what is added to limits.nominal(), but the model takes the sum.
struct Parts {
  [[nodiscard]] Planning planning() const { return {dynamics, limits, history, law}; }
  /// What a policy seeks: the information for the purpose, or else all of it.
  [[nodiscard]] Information& sought() const {
    return purpose != nullptr ? static_cast<Information&>(*purpose) : information;
  }
  /// Whether plans need less than the full amplitude too.
  [[nodiscard]] bool is_gentle() const {
    return region != nullptr || !features_are_affine_in_inputs(model, limits);
  }

  const Model& model;
  Dynamics& dynamics;  ///< with the default delay line: a policy starts from when its input acts
  const InputHistory& history;
  const Observer& observer;
  GramInverse& information;
  Purpose* purpose;  ///< null without a focus or a target; it is up to date when a policy chooses
  InputLimits& limits;
  const NominalLaw& law;
  const Region* region;  ///< null without state bounds
  const EndStops& stops;
  Generator& generator;
  InputShapes* shapes = nullptr;    ///< null unless the rivals count
  LayerGain* layer_gain = nullptr;  ///< if M has layers, it takes the place of sought()
};

/// A policy with work under way, which it can do without. A run may resume with another engine or
/// purpose, and so with other work.
class Planner : public Policy {
 public:
  /// Planners of the same shape can take over each other's work.
  [[nodiscard]] virtual std::string shape() const = 0;
  virtual void serialize_work(Archive& archive) = 0;
};

std::shared_ptr<Policy> make_policy(const policy::Flex& options, const Parts& parts);
std::shared_ptr<Policy> make_policy(const policy::Lookahead& options, const Parts& parts);
std::shared_ptr<Policy> make_policy(const policy::Episodic& options, const Parts& parts);
std::shared_ptr<Policy> make_policy(const policy::Uniform& options, const Parts& parts);
std::shared_ptr<Policy> make_policy(const policy::Random& options, const Parts& parts);
std::shared_ptr<Policy> make_policy(const policy::MaxRandom& options, const Parts& parts);
std::shared_ptr<Policy> make_policy(const policy::HeldRandom& options, const Parts& parts);
std::shared_ptr<Policy> make_policy(const policy::Periodic& options, const Parts& parts);
std::shared_ptr<Policy> make_policy(const policy::Prbs& options, const Parts& parts);
std::shared_ptr<Policy> make_policy(const policy::Multisine& options, const Parts& parts);
std::shared_ptr<Policy> make_policy(const policy::Chirp& options, const Parts& parts);
/// A user's policy knows only the model's own features, and is shown M accordingly.
std::shared_ptr<Policy> make_policy(const std::shared_ptr<Policy>& own, const Parts& parts);

/// Maximises u'Qu - 2b'u within the limits. Without a usable signal, draws a full-amplitude input.
void maximize_or_draw(InputLimits& limits, Generator& generator, MatrixIn q, VectorIn b,
                      VectorOut u);

}  // namespace flexplore::detail
