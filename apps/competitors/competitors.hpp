#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include "task/agent.hpp"

// The methods that the paper compares with, at a size that one core can run. All take inputs
// between -1 and 1.
namespace flexplore::competitors {

/// Receding Horizon Curiosity (Schultheis, Belousov, Abdulsamad and Peters, CoRL 2019).
std::unique_ptr<swingup::Agent> make_rhc(const swingup::Task& task, std::uint64_t seed,
                                         Engine engine);

/// Model-Based Active Exploration (Shyam, Jaskowski and Gomez, ICML 2019).
std::unique_ptr<swingup::Agent> make_max(const swingup::Task& task, std::uint64_t seed,
                                         Engine engine);

/// Soft Actor-Critic (Haarnoja, Zhou, Abbeel and Levine, ICML 2018), on two layers of this width.
std::unique_ptr<swingup::Agent> make_sac(const swingup::Task& task, std::uint64_t seed,
                                         int width = 32);

inline bool is_competitor(const std::string& name) {
  return name == "rhc" || name == "max" || name == "sac";
}

inline std::unique_ptr<swingup::Agent> make_competitor(const std::string& name,
                                                       const swingup::Task& task,
                                                       std::uint64_t seed, Engine engine) {
  if (name == "rhc") return make_rhc(task, seed, engine);
  if (name == "max") return make_max(task, seed, engine);
  if (name == "sac") return make_sac(task, seed);
  throw BadInput("unknown competitor '" + name + "'; choose rhc, max or sac");
}

}  // namespace flexplore::competitors
