#pragma once

// The demos' surroundings: the simulated rig, the scoring, the command line and the report.

#include <functional>
#include <string>

#include "experiment/recorder.hpp"
#include "experiment/rig.hpp"
#include "flexplore/model.hpp"
#include "flexplore/options.hpp"

namespace demo {

using flexplore::experiment::Recorder;
using flexplore::experiment::Rig;

struct Demo {
  std::string system;
  std::function<flexplore::Model()> make_model;
  std::function<void(const flexplore::Model&, const flexplore::PolicyChoice&, Rig&, Recorder&)>
      explore;
};

/// Explores with FLEX and with random inputs, prints how each did, and writes FLEX's trajectory,
/// its model and a report. Returns the exit status.
int run(int count, char** arguments, const Demo& demo);

}  // namespace demo
