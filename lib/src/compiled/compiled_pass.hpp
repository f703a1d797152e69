#pragma once

#include "compiled/derivatives.hpp"
#include "compiled/tape.hpp"

namespace flexplore::detail {

/// The tape has adjoints for the states. It and the weights must outlive the pass.
std::unique_ptr<Pass> make_compiled_pass(const Tape& tape, const double* weights);

}  // namespace flexplore::detail
