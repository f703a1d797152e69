#pragma once

// How far estimates can be trusted, and what to tell the user where they cannot.

#include <string>
#include <vector>

#include "estimate/information/gram_inverse.hpp"
#include "flexplore/estimate.hpp"
#include "plant/dynamics.hpp"
#include "plant/sensors.hpp"

namespace flexplore::detail {

/// All of M^-1.
Matrix covariance_of(GramInverse& information);

/// The model's parameters with their errors. One is identified if the prior, whose precision
/// `covariance` includes, accounts for little of its variance. A held one has no error.
std::vector<ParameterEstimate> estimates_from(const Model& model, const Matrix& covariance,
                                              VectorIn prior, const std::vector<int>& held);

/// Names the parameters that are not identified, together if they can stand in for each other.
void warn_of_confounding(const std::vector<ParameterEstimate>& estimates, const Matrix& covariance,
                         std::vector<std::string>& warnings);

/// Names the states that no reading depends on, or only in a sum with others, at any of the points
/// (x, u). The dynamics have the default delay line, and `spread` has the size of each state.
void warn_of_hidden_states(Dynamics& dynamics, const Sensors& sensors, MatrixIn points,
                           VectorIn spread, std::vector<std::string>& warnings);

struct Whiteness {
  bool is_white = true;
  /// How much larger the variance of an estimate is than independent innovations of size 1 make it.
  double inflation = 1;
};

/// Tests innovations, a row for each sensor with NaN where there is none, for autocorrelation.
Whiteness whiteness_of(const Matrix& innovations);

/// "a", "a and b", "a, b and c".
std::string in_words(const std::vector<std::string>& names);

}  // namespace flexplore::detail
