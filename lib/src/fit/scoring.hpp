#pragma once

#include "fit/fitter.hpp"

namespace flexplore::detail {

/// Rows that a fit has not seen.
struct HeldOut {
  const Log& log;
  Windows blocks;     ///< for the errors over windows
  Windows stretches;  ///< for the free runs
};

/// The errors of free runs over the held-out stretches, or over windows of `horizon` steps if that
/// is not 0. There is a row for each sensor, with NaN where nothing is scored.
Matrix held_out_errors(const Fitter& fitter, const Solution& solution, const HeldOut& held,
                       int horizon);

/// Writes a solution's errors on the held-out rows, and warns if it loses to no model, to the
/// parameters that it started from, to its linear start, or to a constant.
void score_fit(const Fitter& fitter, const Solution& solution, const HeldOut& held,
               FitResult& result);

}  // namespace flexplore::detail
