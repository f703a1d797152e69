#pragma once

#include <functional>

#include "fit/black_box/predictor.hpp"

namespace flexplore::detail::black_box {

constexpr int kNever = 1 << 30;

struct Effort {
  /// Only the caller's own thread reports progress.
  [[nodiscard]] Effort on(int worker) const {
    Effort own = *this;
    if (worker > 0) own.progress = nullptr;
    return own;
  }

  int iterations = 0;
  /// The prior follows the evidence from this iteration on.
  int first_reweighing = 1;
  bool holds_units = false;       ///< the units' own weights stay as they are
  double most_growth = HUGE_VAL;  ///< as in growth_of
  /// Null, or is told after each iteration how far it predicts, the errors' mean square, and theta.
  std::function<void(int, double, const Vector&)> progress{};
};

/// The prediction error method on these windows of the record's samples, each of which has a first
/// state of its own. The cost is infinite if the predictor cannot follow them at all.
Predictor train(const Record& record, const Windows& windows, Predictor from, const Effort& effort);

/// The root mean square of the standardised errors of free runs, from the predictor's own states.
double free_run_error(const Record& record, const Windows& windows, Predictor predictor);

/// So many of these correlated errors count as one. There is a column for each time, and NaN where
/// there is no error.
double memory_of(const Matrix& errors);

}  // namespace flexplore::detail::black_box
