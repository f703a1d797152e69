#pragma once

namespace flexplore::detail {

/// Twice the log-likelihood ratio by which a rival must beat what is presumed. A rival with one
/// free number reaches that by chance once in 130,000 tries, so a search of 64 delays that is made
/// again and again still errs seldom.
constexpr double kEvidence = 20;

}  // namespace flexplore::detail
