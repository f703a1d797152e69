#pragma once

// How sure a regression of rates on states is. It takes the states as exact, its noise from the
// latest residuals, and the rest from M^-1.

#include "data/transitions.hpp"
#include "estimate/information/gram_inverse.hpp"
#include "flexplore/estimate.hpp"
#include "plant/dynamics.hpp"

namespace flexplore::detail {

/// v' M^-1 v for each output's weighted gradient at a point.
Vector leverages(Dynamics& dynamics, GramInverse& information, MatrixIn point);

/// Each rate's residual sum of squares over its degrees of freedom. Infinite if there are none.
Vector residual_variances(Dynamics& dynamics, GramInverse& information, const Transitions& recent);

/// For rates with these variances. It needs no more memory than M, and so suits a large network.
std::vector<ParameterEstimate> regression_estimates(Dynamics& dynamics, GramInverse& information,
                                                    const Transitions& recent, VectorIn noise);

}  // namespace flexplore::detail
