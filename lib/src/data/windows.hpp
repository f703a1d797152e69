#pragma once

#include <cstdint>
#include <vector>

#include "flexplore/log.hpp"

namespace flexplore::detail {

/// The rows first, ..., first + steps of a log, with no break between them.
struct Window {
  std::int64_t first = 0;
  int steps = 0;
  std::int64_t since = 0;  ///< the first row of its stretch; the inputs before that are unknown
};

using Windows = std::vector<Window>;

/// A log's unbroken stretches. They also break before each of the `jumps`, which are in rising
/// order. Throws BadInput if the log is not as Log describes it.
Windows stretches(const Log& log, const std::vector<std::size_t>& jumps = {});

/// Joins the windows that follow each other in a stretch.
Windows joined(Windows windows);

/// Cuts each window into consecutive ones of `steps` steps, and what is left.
Windows cut(const Windows& windows, int steps);

/// Windows with about `steps` steps in all, evenly spread, and at least one.
Windows thin(const Windows& windows, std::int64_t steps);

/// Drops the steps that would need an input from before their stretch.
Windows with_known_inputs(const Windows& windows, double delay);

/// The time between two rows: the median of the windows' means.
double usual_period(const Log& log, const Windows& windows);

std::int64_t count_steps(const Windows& windows);
/// A row that ends one window and starts another counts once.
std::int64_t count_rows(Windows windows);

}  // namespace flexplore::detail
