#pragma once

// The demos' surroundings: the simulated rig, the scoring, the command line and the report.

#include <cstdint>
#include <functional>
#include <memory>

#include "experiment/recorder.hpp"
#include "experiment/rig.hpp"
#include "flexplore/model.hpp"
#include "flexplore/options.hpp"
#include "systems/benchmark.hpp"

namespace demo {

using flexplore::experiment::Recorder;
using flexplore::experiment::Rig;

struct Demo {
  std::unique_ptr<flexplore::systems::Benchmark> (*make_system)(std::uint64_t seed);
  std::function<flexplore::Model()> make_model;
  std::function<void(const flexplore::Model&, const flexplore::PolicyChoice&, Rig&, Recorder&)>
      explore;
  /// One more run, around a controller.
  std::function<void(const flexplore::Model&, Rig&, Recorder&)> hover{};
};

/// Explores with FLEX and with random inputs, and around a controller if there is one. Prints how
/// each did, and writes FLEX's trajectory, its model and a report. Returns the exit status.
int run(int count, char** arguments, const Demo& demo);

}  // namespace demo
