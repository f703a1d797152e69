#pragma once

// What checkpoints and the command line call the policies, learners and integrators. Both store
// these names, so they never change.

#include <array>

#include "flexplore/options.hpp"

namespace flexplore::detail {

// In the order of the variants, whose last alternative is the user's own.
inline constexpr std::array kPolicyNames{"flex",        "lookahead", "random",  "max-random",
                                         "held-random", "periodic",  "uniform", "episodic",
                                         "prbs",        "multisine", "chirp"};
inline constexpr std::array kLearnerNames{"adam", "least-squares", "gauss-newton"};
// In the order of the enumerators.
inline constexpr std::array kIntegratorNames{"euler", "rk4", "adaptive", "mujoco"};
inline constexpr std::array kInputHoldNames{"zero", "linear"};
static_assert(kPolicyNames.size() + 1 == std::variant_size_v<PolicyChoice>);
static_assert(kLearnerNames.size() + 1 == std::variant_size_v<LearnerChoice>);

inline const char* name_of(const PolicyChoice& policy) {
  return policy.index() < kPolicyNames.size() ? kPolicyNames.at(policy.index()) : "custom";
}

inline const char* name_of(const LearnerChoice& learner) {
  return learner.index() < kLearnerNames.size() ? kLearnerNames.at(learner.index()) : "custom";
}

inline const char* name_of(Integrator integrator) {
  return kIntegratorNames.at(static_cast<std::size_t>(integrator));
}

}  // namespace flexplore::detail
