#pragma once

// Whether another delay or integrator would fit better, and what that means for the estimates.

#include <optional>

#include "estimate/experiment.hpp"
#include "flexplore/estimate.hpp"

namespace flexplore::detail {

struct Rivals {
  enum class Euler : std::uint8_t {
    absent,   ///< it is no rival
    offered,  ///< it is one, though nobody has asked for it
    named,    ///< the user has asked for it, so it wins a tie with a delay
    vouched,  ///< the user says that it has made the log, so it wins every tie
  };

  Euler euler;
  int delay_range;     ///< delays this far from the one in use are sought, unless that is estimated
  Vector first_theta;  ///< a second start, for a timing under which the first is useless
};

/// Fits of the same samples.
struct Comparison {
  Fit own, best;
  std::optional<Fit> tie{};    ///< another account that the samples cannot tell from the best
  std::optional<Fit> euler{};  ///< with the delay in use, if Euler was a rival
};

/// Whether a fit of the same samples is clearly better.
bool beats(const Fit& rival, const Fit& presumed);

/// Machines move in continuous time, and most obey as soon as they are thought to. So that is
/// presumed, and Euler's steps or another delay must win by the evidence. A network keeps its
/// integrator, since it learns whatever a step lacks.
Comparison compare(const Experiment& experiment, const Fit& fitted, const Rivals& rivals);

/// What the user is told.
struct Report {
  std::vector<ParameterEstimate>& estimates;
  std::vector<std::string>& warnings;
  std::string_view steps;  ///< the word for them
};

/// Widens the errors so that they cover the best account, and says what that is. `mode` is the
/// best theta under the timing in use.
void allow_for_rivals(const Model& model, const Comparison& comparison, VectorIn mode,
                      const Report& report);

/// Says what else the fit shows that the model lacks. A pattern in the innovations is only named if
/// nothing `is_explained`.
void warn_of_misfit(const Experiment& experiment, const Fit& fit, bool is_explained,
                    std::vector<std::string>& warnings);

/// "a would be 2, not 1; ...", for the physical parameters that differ from `theta` by more than so
/// many errors. Empty if there are none.
std::string describe_moves(const Model& model, const std::vector<ParameterEstimate>& estimates,
                           VectorIn theta, double errors);

}  // namespace flexplore::detail
