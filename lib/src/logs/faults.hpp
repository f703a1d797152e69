#pragma once

#include <cstddef>
#include <span>
#include <vector>

namespace flexplore::detail {

/// Marks the rows that come after a gap: a step over 3.5 times as long as most of the steps around
/// it. `follows` says which rows follow from the one before.
std::vector<bool> find_gaps(std::span<const double> times, const std::vector<bool>& follows);

/// Marks the rows in which a state, for one or two samples, lies ten times its whole range outside
/// that range. Each row has `width` values, the states first.
std::vector<bool> find_spikes(std::span<const double> values, std::size_t width,
                              std::size_t states);

}  // namespace flexplore::detail
