#pragma once

#include <functional>
#include <string>
#include <vector>

#include "flexplore/estimate.hpp"
#include "flexplore/log.hpp"
#include "flexplore/model.hpp"
#include "flexplore/options.hpp"

namespace flexplore {

struct DesignOptions {
  int steps = 0;  ///< the rows of the plan; required
  /// Each parameter may be off by this share of itself, and a network's weight by a quarter of it.
  /// The plan is made to inform, and to keep the state bounds, over that range. From 0 to 0.9.
  double roughness = 0.2;
  /// Multiplies the work of the search. From 0.01 to 100.
  double effort = 1;
  /// Earlier experiments, as fit takes them. The plan seeks what they lack, with the parameters and
  /// the noise that they show.
  const Log* warm_start = nullptr;
  /// Called with the rows that are planned so far. A search that is made again counts anew.
  std::function<void(int rows)> progress{};
};

struct Design {
  /// The time, the state that the model predicts, and the input to hold until the next row.
  Log plan;
  /// The parameters that the plan assumes, with the standard errors that fit reports for a
  /// simulation of it, together with the warm start. Empty for a network.
  std::vector<ParameterEstimate> estimates{};
  /// The errors grew by up to this factor on other models within the roughness.
  double error_growth = 1;
  /// Each sensor's standard deviation, to which the errors are in proportion.
  std::vector<double> noise{};
  /// Neither the options nor a warm start gave it, so it is about 1% of how far random steps move
  /// each reading.
  bool noise_is_assumed = false;
  Timing timing{};
  std::vector<std::string> warnings{};

  /// steps x m.
  [[nodiscard]] Matrix inputs() const {
    return plan.points().rightCols(std::ssize(plan.columns.inputs));
  }
};

/// Plans the inputs of a whole experiment, so that fit gets the smallest standard errors from it:
/// their geometric mean over all parameters, those in `focus`, or the predictions at `target`.
///
/// Of `options`, the settings of the policy, the learner and the Gram matrix are not used. `start`
/// is the first state, by default 0. Without sensors, every state is read. The integrator is by
/// default that of Model::timing, or else `adaptive`, and the delay must be known.
///
/// gamma, the input bounds and the rate hold exactly. The plan starts from the allowed input that
/// is nearest to zero, and its last row is that input again. State bounds hold in the model, and a
/// warning says if they do not hold over all the roughness. If that input alone keeps them, they
/// also hold for Limits::state_horizon steps after the end.
///
/// Throws BadInput for a bad option, and if no plan was found that keeps the model within the state
/// bounds. The model is left as it was.
Design design(Model model, const Options& options, const DesignOptions& request);

}  // namespace flexplore
