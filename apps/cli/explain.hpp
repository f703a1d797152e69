#pragma once

// What a user should know about how a model is treated. Each writes to standard error, or writes
// nothing.

#include <optional>
#include <string_view>

#include "flexplore/explorer.hpp"

namespace flexplore::cli {

/// Why the model is on autograd.
void explain_engine(const Model& model);
/// The same, and whether its information is not exact.
void explain(const Explorer& explorer);

/// An integrator or a delay that no option named. `saved` is Model::timing as the model's file had
/// it, and `resumed` says that a checkpoint was restored. Euler steps without a delay go unsaid.
void explain_timing(const Explorer& explorer, const Options& options,
                    const std::optional<Timing>& saved, bool resumed = false);

void note_delay(double steps, std::string_view source);

}  // namespace flexplore::cli
