#pragma once

#include "flexplore/types.hpp"

namespace flexplore::detail {

/// Keeps at most `most` of the rows, spread over all that they cover, with the share of the rows
/// that each stands for. So a rare excursion is kept, and counts as little as it did.
void thin(const Matrix& rows, int most, Matrix& kept, Vector& shares);

}  // namespace flexplore::detail
