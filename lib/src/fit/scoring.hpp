#pragma once

#include "fit/fitter.hpp"

namespace flexplore::detail {

/// Rows that a fit has not seen.
struct HeldOut {
  const Log& log;
  Windows blocks;     ///< for the errors over windows
  Windows stretches;  ///< for the free runs
};

/// Writes a solution's errors on the held-out rows, and warns if it loses to no model, to the
/// parameters that it started from, or to its linear start.
void score_fit(const Fitter& fitter, const Solution& solution, const HeldOut& held,
               FitResult& result);

}  // namespace flexplore::detail
