#pragma once

#include <memory>

#include "flexplore/extend.hpp"
#include "flexplore/options.hpp"
#include "plant/dynamics.hpp"
#include "plant/parameter_bounds.hpp"

namespace flexplore::detail {

class GramInverse;
class LayerSurvey;
class Transitions;

/// A learner as the explorer sees it: with the extra calls that the built-in ones need. Each z is a
/// row as the delay line of the dynamics describes it.
class Training {
 public:
  virtual ~Training() = default;

  /// Runs before the transition is added to M. Returns false if it is of no use.
  virtual bool learn(const Context& context, VectorIn z, VectorIn rate) = 0;
  /// Runs after that, with the features that were added.
  virtual void conclude(const Context& /*context*/, MatrixIn /*features*/) {}
  /// A transition that the current weights already fit.
  virtual void remember(const Context& /*context*/, VectorIn /*z*/, VectorIn /*rate*/) {}
  /// The transitions that it draws batches from, if it keeps them itself.
  [[nodiscard]] virtual const Transitions* memory() const { return nullptr; }
  virtual void serialize(Archive& /*archive*/) {}
};

/// The parts of the explorer that a learner may keep. They outlive it.
struct Learning {
  const Options& options;
  Dynamics& dynamics;  ///< its delay may change between two steps, if the delay line is open
  GramInverse& information;
  ParameterBounds& bounds;
  LayerSurvey* survey = nullptr;  ///< if M has layers; it takes each transition before conclude
};

/// The paper's rules and a given regularization say what M is, so it cannot take the plant's units.
bool has_given_information(const Options& options);

/// Why this learner cannot work with this integrator, or nothing.
std::string obstacle_to(const Options& options, const Model& model, Integrator integrator);

std::unique_ptr<Training> make_training(const learner::Adam& options, const Learning& parts);
/// What that gives if there is a survey.
std::unique_ptr<Training> make_layer_adam(const learner::Adam& options, const Learning& parts);
std::unique_ptr<Training> make_training(const learner::LeastSquares& options,
                                        const Learning& parts);
std::unique_ptr<Training> make_training(const learner::GaussNewton& options, const Learning& parts);
std::unique_ptr<Training> make_training(const std::shared_ptr<Learner>& own, const Learning& parts);

}  // namespace flexplore::detail
