#pragma once

// A linearizer from a pass, and a pass from a linearizer.

#include "compiled/derivatives.hpp"

namespace flexplore::detail {

struct LinearizerSizes {
  int inputs;
  int variables;  ///< the first inputs, which get slopes
  int parameters, outputs;
};

/// It takes a reverse sweep for each output.
std::unique_ptr<Linearizer> linearizer_of(std::unique_ptr<Pass> pass, const LinearizerSizes& sizes);

/// The engine's own if it has one.
std::unique_ptr<Linearizer> linearizer_of(Derivatives& engine, const LinearizerSizes& sizes);

/// It serves many pulls at the price of one. It has no second derivatives.
std::unique_ptr<Pass> pass_of(std::unique_ptr<Linearizer> linearizer, const LinearizerSizes& sizes);

/// Whether they give the same at a few points, wherever both are finite.
bool agree(Linearizer& tried, Linearizer& reference, const LinearizerSizes& sizes);

}  // namespace flexplore::detail
