#pragma once

#include <vector>

#include "estimate/rivals/term.hpp"
#include "plant/sensors.hpp"

namespace flexplore::detail {

/// An input or a reading whose lag is a further state.
struct Lagged {
  int term;   ///< its index among the terms
  Port port;  ///< input or reading
  int place;
};
/// In the order of those states.
std::vector<Lagged> lagged_by(const std::vector<Term>& terms, int inputs, int sensors);

/// The model with these terms, for a filter. It has a state for each lag, the clock as a last
/// input, and the terms' values after theta. `dt` is the step that a lag is counted in.
Model extend(const Model& model, const Sensors& sensors, const std::vector<Term>& terms, double dt);

}  // namespace flexplore::detail
