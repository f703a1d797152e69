#pragma once

#include <vector>

namespace flexplore::measure {

/// The value below which this share of the values lies, interpolated linearly: 0.5 is the median,
/// and 1 the largest. NaN counts as infinity, so a failed trial is the worst. NaN if there are
/// none.
double quantile(std::vector<double> values, double share);

/// The processor time that the calling thread has used. Other load on the machine does not count.
double thread_seconds();
/// A steady clock, which is cheaper to read.
double wall_seconds();

}  // namespace flexplore::measure
