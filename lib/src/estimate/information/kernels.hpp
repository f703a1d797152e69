#pragma once

#include <cstddef>

namespace flexplore::detail::kernel {

// `upper` is the data of a Triangle. Vectors are aligned, padded, and lie padded(size) apart.

/// out = scales * (U' v) for each vector, over the first `columns` columns.
void project(const double* upper, int columns, const double* scales, const double* vectors,
             std::size_t stride, int count, double* out, std::ptrdiff_t out_stride);
/// out = U weights, over the first `columns` columns. The weights are padded with zeros.
void combine(const double* upper, int columns, const double* weights, double* out);
/// Bierman's update for each vector. On return, growth[i] is 1 + v' M^-1 v.
void update(double* upper, double* diagonal, int size, const double* vectors, int count,
            double* gains, double* growth);
void add_outer(double* upper, int size, const double* vectors, int count);
void square_roots(const double* from, double* to, int size);
/// The products of padded vectors with each other, in the upper triangle of `out`. Both need room
/// for `count` rounded up to a multiple of four.
void overlap(const double* vectors, std::size_t stride, int count, double* out,
             std::ptrdiff_t out_stride);

}  // namespace flexplore::detail::kernel
