#pragma once

#include "explorer/exploration.hpp"

namespace flexplore::detail {

/// Standard errors describe the noise, and know nothing of a wrong integrator or delay. This fits
/// recent and informative transitions again with an accurate integrator and with the delay that
/// suits them best, widens each error by how far that moves its parameter, and warns where it
/// matters.
void allow_for_timing(Exploration& run, Assessment& assessment);

}  // namespace flexplore::detail
