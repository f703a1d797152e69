#pragma once

// The two routines of OpenBLAS that serve as yardsticks, and the scalars that they take by address.

// NOLINTBEGIN(readability-identifier-naming)
extern "C" {
void dsymv_(const char* half, const int* n, const double* alpha, const double* a, const int* stride,
            const double* x, const int* x_step, const double* beta, double* y, const int* y_step);
void dsyr_(const char* half, const int* n, const double* alpha, const double* x, const int* x_step,
           double* a, const int* stride);
}
// NOLINTEND(readability-identifier-naming)

namespace flexplore::speed {

constexpr int kStep = 1;
constexpr double kOne = 1;
constexpr double kZero = 0;

}  // namespace flexplore::speed
