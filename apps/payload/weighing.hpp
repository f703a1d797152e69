#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "flexplore/explorer.hpp"

// An arm that MuJoCo simulates finds its payload and its frictions. It is told its geometry, its
// links' inertias and its motors, and is held in its first pose by a controller.
namespace flexplore::payload {

struct Protocol {
  std::filesystem::path file;
  std::string body = "payload";
  int steps = 2000;
  double position_noise = 1e-3;  ///< standard deviations of the sensors
  double speed_noise = 0.02;
  double slip_speed = 0.05;
  /// MuJoCo's own dry friction, in the plant and in the model, in place of a smooth one.
  bool sticking = false;
  /// The period, the sensors and the limits are filled in from the file. Inputs are shares of each
  /// motor's limit, so gamma is one too.
  Options options{.gamma = 0.3, .learner = learner::GaussNewton{}, .regularization = 0.25};
};

/// In SI units. The interval is meant to hold the truth 95 times in 100.
struct Finding {
  std::string name;
  double value, standard_error, low, high, truth;
};

struct Weighing {
  std::vector<Finding> findings;  ///< the payload's mass comes first
  std::vector<std::string> warnings;
  /// The furthest share of the way from the first pose to a joint's limit.
  double reach;
};

/// Throws BadInput for a file that is not a serial arm with a payload, or is too weak to hold it.
Weighing weigh(const Protocol& protocol);

}  // namespace flexplore::payload
