#pragma once

#include <memory>

#include "flexplore/extend.hpp"
#include "flexplore/options.hpp"
#include "information/gram_inverse.hpp"

namespace flexplore::detail {

/// A learner as the explorer sees it: with the extra calls that the built-in ones need.
class Training {
 public:
  virtual ~Training() = default;

  /// Runs before the transition is added to M. Returns false if it is of no use.
  virtual bool learn(const Context& context, VectorIn z, VectorIn rate) = 0;
  /// Runs after that, with the features that were added.
  virtual void conclude(const Context& /*context*/, MatrixIn /*features*/) {}
  /// A transition that the current weights already fit.
  virtual void remember(const Context& /*context*/, VectorIn /*z*/, VectorIn /*rate*/) {}
  virtual void serialize(Archive& /*archive*/) {}
};

std::unique_ptr<Training> make_training(const learner::Adam& options, const Model& model);
std::unique_ptr<Training> make_training(const learner::LeastSquares& options, Model model,
                                        GramInverse& information);
std::unique_ptr<Training> make_training(const learner::GaussNewton& options, const Model& model,
                                        GramInverse& information, const Options& explorer);

/// Sets the parameters, unless one is too large or not a number.
inline bool try_parameters(Model& model, VectorIn theta) {
  if (!(theta.squaredNorm() < 1e60)) return false;
  model.set_parameters(theta);
  return true;
}

}  // namespace flexplore::detail
