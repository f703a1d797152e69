#pragma once

#include "compiled/derivatives.hpp"

namespace flexplore::detail {

/// For a model with an operator that autograd can differentiate only once, or only in theta. It
/// takes f and df/dtheta from `exact`, and every derivative in z from central differences of them.
std::unique_ptr<Derivatives> make_differenced_engine(std::unique_ptr<Derivatives> exact, int width,
                                                     bool single_precision);

}  // namespace flexplore::detail
