#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include "systems/system.hpp"

namespace flexplore::systems {

/// The names that make_system knows, as a sentence for a person.
std::string system_names();

/// A built-in system, or the MuJoCo simulation of a file whose name ends in .xml. A chain of N
/// pendulums is "chain-N". The seed sets the plant's noise and the model's initial weights.
/// Throws BadInput for an unknown name.
std::unique_ptr<System> make_system(const std::string& name, std::uint64_t seed);

}  // namespace flexplore::systems
