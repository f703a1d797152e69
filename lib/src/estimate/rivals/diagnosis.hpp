#pragma once

// What the model lacks: the comparison of timings, and then of terms.

#include "estimate/comparison.hpp"
#include "estimate/posterior.hpp"
#include "estimate/rivals/screen.hpp"

namespace flexplore::detail {

/// A term that the samples show.
struct Flaw {
  Term term;
  std::vector<ParameterEstimate> estimates{};  ///< empty if they are those of the model's own fit
  bool tied = false;                           ///< as in Finding
  double time = 0;                             ///< of a change
};

struct Diagnosis {
  Comparison timing;  ///< its best fit has all the flaws allowed for
  std::vector<Flaw> flaws{};
  /// With the flaws allowed for, if any has been fitted.
  std::optional<Posterior> posterior{};
  /// The terms that the samples cannot test for.
  std::vector<Screen::Lead> untested{};
};

/// Selects terms stepwise. A screen picks the likely ones, each of those is fitted in its true
/// form, and the most probable is kept if it beats its absence. Then the next is sought, and at the
/// end each earlier one must win again with the later ones in place. A network learns whatever is a
/// function of the state, so only its timing is compared.
Diagnosis diagnose(const Experiment& experiment, const Fit& fitted, const Rivals& rivals);

}  // namespace flexplore::detail
