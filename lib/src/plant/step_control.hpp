#pragma once

// The constants by which the adaptive integrator chooses its steps, here and in exported C.

#include <array>

namespace flexplore::detail::step_control {

/// Float has too few digits for a tighter tolerance.
constexpr double kRoughTolerance = 1e-4;
/// Enough to compare accounts of noisy readings. The steps that count as accurate are then longer
/// by about the fifth root of its ratio to the usual tolerance.
constexpr double kCoarseTolerance = 2e-3, kCoarseStretch = 4;

/// The weight of each stage in the error of a step.
constexpr std::array<double, 7> kError{71.0 / 57600,      0,          -71.0 / 16695, 71.0 / 1920,
                                       -17253.0 / 339200, 22.0 / 525, -1.0 / 40};

// Limits on a step times the fastest rate of the linearised model. The method is stable up to 3.3.
constexpr double kEdgeOfStability = 3.3;
constexpr double kStableStep = 2;
constexpr double kAccurateStep = 0.2;
/// A mode that needs more accurate steps than this has died out by the end of the period.
constexpr double kMostAccurateSteps = 16;
constexpr int kWarmUpIterations = 2;

// A state that hardly changes is measured against these shares of its own size and of the largest,
// so that rounding is not taken for an error.
constexpr double kOwnSize = 1e-4;
constexpr double kLargestSize = 1e-6;

constexpr double kSafety = 0.9;
constexpr double kMostShrinking = 0.2;
constexpr double kMostGrowth = 5;

}  // namespace flexplore::detail::step_control
