#pragma once

#include <string>

#include "model/source.hpp"

namespace flexplore::detail {

/// Holds every derivative of `engine` against `reference`, at points of several scales and at
/// shifted parameters. Returns the first disagreement, or nothing. The source keeps its values.
/// `needs_parameters` is off for a function that may not depend on any.
std::string find_disagreement(Derivatives& engine, Derivatives& reference, Source& source,
                              const ModelOptions& sizes, int width, bool needs_parameters = true);

/// The largest relative error of the derivatives at z, against central differences of this step.
double finite_difference_error(Model model, VectorIn z, double step);

}  // namespace flexplore::detail
