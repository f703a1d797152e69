#pragma once

#include "fit/fitter.hpp"

namespace flexplore::detail {

/// A network's weights mean nothing by themselves, and it is judged by its simulations.
bool can_refine(const Model& model);

struct Refined {
  Solution all;
  Solution fitted;  ///< without the held-out rows
  /// The filter accounts for the readings. If a simulation fails, the findings say why, or else the
  /// plant is unstable or disturbed.
  bool is_explained = false;
};

/// Goes on from a first fit by the prediction error method, which neither noise nor a disturbance
/// nor feedback biases. It seeks what the model lacks, and writes the estimates with their
/// warnings. `all` has the fitter's blocks, and those that were held out.
Refined refine(const Fitter& fitter, const Windows& all, const Solution& first, FitResult& result);

}  // namespace flexplore::detail
