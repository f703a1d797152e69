#pragma once

#include <memory>

#include "estimate/information/purpose.hpp"
#include "flexplore/options.hpp"
#include "plant/parameter_bounds.hpp"

namespace flexplore::detail {

/// That of the focus and the target, or null without either. Throws BadInput if they are wrong, or
/// if the policy would ignore them.
std::unique_ptr<Purpose> make_purpose(const Options& options, const ParameterBounds& bounds,
                                      Dynamics& dynamics, GramInverse& information);

}  // namespace flexplore::detail
