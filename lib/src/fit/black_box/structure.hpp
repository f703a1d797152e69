#pragma once

// What the built-in model is told before it is fitted: its order and its delay.

#include "fit/black_box/predictor.hpp"
#include "flexplore/fit.hpp"

namespace flexplore::detail::black_box {

/// These rows of the log, under the options' sensors and hold.
Record record_of(const Log& log, const Windows& rows, const FitOptions& options,
                 const StateSpace& network, double delay, double period);

/// The delay, in rows, under which a linear model with so many states predicts best.
double find_delay(const Log& log, const Windows& rows, const FitOptions& options, int states,
                  double period);

}  // namespace flexplore::detail::black_box
