#pragma once

#include "fit/scoring.hpp"

namespace flexplore::detail::black_box {

struct Learned {
  Solution fitted;  ///< without the held-out rows
  Solution all;
  /// Of the errors of theta. It is zero for a parameter that was not learned.
  Matrix covariance{};
  std::vector<std::string> notes{};
};

/// Fits the built-in model to the fitter's blocks, lets the held-out rows of the same log choose
/// among its linear start and its rivals, and fits the winner to all.
Learned learn(const Fitter& fitter, const HeldOut& held, const Windows& all);

}  // namespace flexplore::detail::black_box
