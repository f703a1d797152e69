#pragma once

#include "compiled/derivatives.hpp"
#include "compiled/tape.hpp"

namespace flexplore::detail {

/// The tape has adjoints for the states. It and the weights must outlive the pass.
/// A small one takes only a vector of points.
std::unique_ptr<Pass> make_compiled_pass(const Tape& tape, const double* weights,
                                         bool is_small = false);

}  // namespace flexplore::detail
