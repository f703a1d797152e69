#pragma once

#include "codegen/function.hpp"

namespace flexplore::detail::codegen {

/// `@_step` and `@_step_jacobian`, from `@_rate` and `rate_slopes`, whose stack is not counted.
Code write_stepper(const Timing& timing, int states, int inputs, Numbers& numbers);

}  // namespace flexplore::detail::codegen
