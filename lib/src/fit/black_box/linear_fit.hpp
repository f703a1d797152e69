#pragma once

#include "fit/black_box/training.hpp"

namespace flexplore::detail::black_box {

/// A predictor forgets its start, so longer stretches are cut, and can go to several cores.
constexpr int kLongestPiece = 2048;

/// The work of one step, with so many learned values.
double products_in_step(const StateSpace& network, int learned, int sensors);

/// How much likelier the samples are under the first, as twice the logarithm of the ratio.
double evidence_for(const Predictor& first, const Predictor& second);

void put_likeliest_first(std::vector<Predictor>& predictors);

/// Trains each start, on all cores, and puts the likeliest first. No mode may
/// come to grow much faster than it did.
void improve_all(const Record& record, const Windows& windows, std::vector<Predictor>& starts,
                 const Effort& effort);

/// A spare state can have an unstable pole that a zero all but cancels. That predicts as well, and
/// ruins a free run. So a fit that is unstable is damped and trained again, and must win clearly.
Predictor stable_unless_shown(const Record& record, const Windows& windows, Predictor fitted,
                              Effort effort);

/// The linear part of `theta`, with a gain under which it follows the readings.
Predictor linear_predictor(const Record& record, const Vector& theta);

/// The best linear predictor from so many subspace fits of the record's samples. It is unstable
/// only if they show that. Its cost is infinite if they are too few.
Predictor fit_linear(const Record& record, int starts, const Effort& effort);

/// The same from one start.
Predictor fit_linear(const Record& record, const Predictor& start, const Effort& effort);

}  // namespace flexplore::detail::black_box
