#pragma once

#include <functional>

namespace flexplore::cli {

/// Runs a program's body with LibTorch and OpenBLAS on one thread each, which is fastest for small
/// models and makes results repeat. Prints any error, and returns the exit status: 0 when done,
/// 2 for BadInput, and 1 for another failure, such as standard output on a full disk.
int run_program(const std::function<void()>& body);

}  // namespace flexplore::cli
