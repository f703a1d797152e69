#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "systems/system.hpp"

namespace flexplore::systems {

/// The plants of the zoo, first those on which the defaults were tuned.
std::vector<std::string> zoo_names();
/// The names that make_system knows, as a sentence for a person.
std::string system_names();

/// Whether the name ends in .xml, in either case.
bool is_mjcf_file(std::string name);

/// A built-in system, or the MuJoCo simulation of an MJCF file. A chain of N
/// pendulums is "chain-N". The seed sets the plant's noise and the model's initial weights.
/// A continuous plant obeys `delay` steps late. Throws BadInput for an unknown name, or for a delay
/// on another plant.
std::unique_ptr<System> make_system(const std::string& name, std::uint64_t seed, double delay = 0);

}  // namespace flexplore::systems
