#pragma once

#include "fit/black_box/training.hpp"

namespace flexplore::detail::black_box {

/// Predictors with units, grown from a linear one by several draws, the likeliest first. If `given`
/// has units, they are the first draw. There are none if the first draws gain no more than chance
/// would, unless the linear model `is_lacking` anyway.
std::vector<Predictor> fit_units(const Record& record, const Predictor& linear, const Vector& given,
                                 bool is_lacking, const Effort& effort);

}  // namespace flexplore::detail::black_box
