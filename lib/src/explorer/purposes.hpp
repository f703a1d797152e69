#pragma once

#include <memory>

#include "estimate/information/purpose.hpp"
#include "estimate/layers/layer_gain.hpp"
#include "flexplore/options.hpp"
#include "plant/parameter_bounds.hpp"

namespace flexplore::detail {

/// That of the focus and the target, or null without either. Throws BadInput if they are wrong, or
/// if the policy would ignore them.
std::unique_ptr<Purpose> make_purpose(const Options& options, const ParameterBounds& bounds,
                                      Dynamics& dynamics, GramInverse& information);

/// Null for a policy that needs V itself, or no information, and for a focus.
std::unique_ptr<LayerGain> make_layer_gain(const Options& options, LayerSurvey& survey,
                                           Dynamics& dynamics, GramInverse& information);

}  // namespace flexplore::detail
