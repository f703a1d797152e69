#pragma once

#include "linear/matrix_functions.hpp"

namespace flexplore::detail {

/// The finite values of s at which [A - s, B; C, D] loses rank, for any numbers of inputs and
/// outputs. `whole` is that matrix at s = 0.
Roots invariant_zeros(Matrix whole, Eigen::Index states);

}  // namespace flexplore::detail
