#pragma once

// A linear view, for a terminal and for a page.

#include "flexplore/linearize.hpp"
#include "flexplore/log.hpp"
#include "report/report.hpp"

namespace flexplore::report {

/// The point, the matrices, the poles, the zeros and the delay.
std::string linear_text(const LinearSystem& system);

/// The poles and zeros, the Bode plot with its 95% bands, and the step response. The names are the
/// outputs' and the inputs', or empty. With a period, the plot ends at half the sampling rate.
void add_linear_view(Report& page, const LinearSystem& system, const LogColumns& names,
                     std::optional<double> period);

}  // namespace flexplore::report
