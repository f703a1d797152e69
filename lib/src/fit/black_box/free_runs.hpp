#pragma once

// The built-in model without its noise model.

#include "fit/black_box/training.hpp"

namespace flexplore::detail::black_box {

/// The lengths that a window may have, in steps.
struct Horizons {
  [[nodiscard]] int longest_in(const Record& record) const;

  int shortest;
  std::optional<int> longest;
  bool is_given;  ///< the user has asked for the longest
};

/// Fits of one kind.
struct Candidate {
  [[nodiscard]] const Predictor& best() const { return starts.at(0); }

  std::vector<Predictor> starts{};  ///< the likeliest first
  int horizon = 0;                  ///< of the free runs that they were fitted to, or can follow
};

/// The longest windows that its free runs follow, and that show more than shorter ones do. An
/// unstable linear model gets those of one e-fold growth.
int reach_of(const Record& record, const Predictor& predictor, const Horizons& horizons);

/// Whether the inputs answer innovations that are white. The predictor is then right, and a free
/// run would gain only by explaining the noise with the input that has answered it.
bool needs_noise_model(const Record& record, const Predictor& predictor);

/// Fits each start to free runs, whose windows grow for as long as the best can follow.
Candidate fit_free_runs(const Record& record, Candidate from, const Horizons& horizons,
                        const Effort& effort);

}  // namespace flexplore::detail::black_box
