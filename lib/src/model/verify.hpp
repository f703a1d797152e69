#pragma once

#include <string>

#include "model/source.hpp"

namespace flexplore::detail {

/// A compiled engine, and what it was made from.
struct EngineOnTrial {
  Derivatives& engine;
  Source& source;
  const Recording& recording;  ///< with a graph
  const Sparsity& sparsity;
};

/// Holds every derivative of the engine against autograd: at points of many scales, wherever a
/// parameter comes into play, and at shifted parameters. Returns the first disagreement, or
/// nothing. The source keeps its values. `needs_parameters` is off for a function that may not
/// depend on any.
std::string find_disagreement(const EngineOnTrial& trial, bool needs_parameters);

/// The same at some of the given points, with the parameters as they are.
std::string find_disagreement_at(const EngineOnTrial& trial, MatrixIn points);

/// The largest relative error of the derivatives at z, against central differences of this step.
double finite_difference_error(Model model, VectorIn z, double step);

}  // namespace flexplore::detail
