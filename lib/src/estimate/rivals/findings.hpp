#pragma once

// What a diagnosis means for the estimates, and how it is put to the user.

#include <string>
#include <vector>

#include "estimate/rivals/diagnosis.hpp"

namespace flexplore::detail {

/// What the user calls things.
struct Names {
  /// By their indices.
  static Names numbered(const Model& model, int sensors);

  std::vector<std::string> states, inputs, readings;
  std::string_view steps = "steps";
};

/// All that the user is told about the parameters.
struct Review {
  std::vector<ParameterEstimate> estimates{};
  /// Why some are not identified. They come before the other warnings.
  std::vector<std::string> doubts{};
  std::vector<std::string> warnings{};
  std::vector<Finding> findings{};
  std::vector<std::string> notes{};
  Uncertainty uncertainty{};
};

/// Widens the errors so that they cover the best account, and says what that is. The model has the
/// estimates' values, and `mode` is the best theta for it as it is.
void allow_for_rivals(const Model& model, const Diagnosis& diagnosis, VectorIn mode,
                      const Names& names, Review& review);

/// Says what the best fit still leaves.
void warn_of_misfit(const Experiment& experiment, const Fit& fit,
                    std::vector<std::string>& warnings);

/// "a would be 2, not 1; ...", for the physical parameters that differ from `theta` by more than so
/// many errors. Empty if there are none.
std::string describe_moves(const Model& model, const std::vector<ParameterEstimate>& estimates,
                           VectorIn theta, double errors);

/// "the rate of state 1", and so on.
std::string place_of(const Term& term, const Model& model, const Names& names);

}  // namespace flexplore::detail
