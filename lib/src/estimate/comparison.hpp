#pragma once

// Whether another delay or integrator would fit better.

#include <optional>

#include "estimate/experiment.hpp"

namespace flexplore::detail {

/// A delay may move this many steps from where its fit starts.
constexpr int kDelayReach = 4;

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
  bool may_be_smooth = false;  ///< the inputs may have moved between the samples
};

/// Fits of the same samples.
struct Comparison {
  Fit own, best;
  std::optional<Fit> tie{};    ///< another account that the samples cannot tell from the best
  std::optional<Fit> euler{};  ///< with the delay in use, if Euler was a rival
  std::optional<Fit> prompt{}, late{};  ///< in continuous time, with that delay and with the best
  int samples = 0;                      ///< to which the experiment was thinned for all of them
  bool is_exact = false;  ///< the integrator in use is too accurate to be to blame for anything
};

/// Whether a fit of the same samples is clearly better.
bool beats(const Fit& rival, const Fit& presumed);

/// Machines move in continuous time, and most obey as soon as they are thought to. So that is
/// presumed, and Euler's steps or another delay must win by the evidence. A network keeps its
/// integrator, since it learns whatever a step lacks.
Comparison compare(const Experiment& experiment, const Fit& fitted, const Rivals& rivals);

}  // namespace flexplore::detail
