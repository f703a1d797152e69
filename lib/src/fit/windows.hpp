#pragma once

#include <cstdint>
#include <vector>

#include "flexplore/log.hpp"

namespace flexplore::detail {

/// The rows first, ..., first + steps of a log, with no break between them.
struct Window {
  std::int64_t first = 0;
  int steps = 0;
};

using Windows = std::vector<Window>;

/// A log's unbroken stretches. Throws BadInput if the log is not as Log describes it.
Windows stretches(const Log& log);

/// Cuts each window into consecutive ones of `steps` steps, and what is left.
Windows cut(const Windows& windows, int steps);

/// Windows with about `steps` steps in all, evenly spread, and at least one.
Windows thin(const Windows& windows, std::int64_t steps);

std::int64_t count_steps(const Windows& windows);
/// A row that ends one window and starts another counts once.
std::int64_t count_rows(Windows windows);

}  // namespace flexplore::detail
