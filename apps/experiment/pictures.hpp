#pragma once

// From recordings that have their history to what a person looks at.

#include <filesystem>
#include <string>
#include <vector>

#include "experiment/recorder.hpp"
#include "report/report.hpp"

namespace flexplore::experiment {

/// The path through the system's phase plane, or its beginning if the run is long.
report::Series phase_path(const systems::Description& about, const Recording& run);
/// The one-sided power density against hertz, summed over the inputs (Welch's method).
report::Series input_spectrum(const Matrix& inputs, double dt);

/// Charts with their titles and axes, and no series yet.
struct Charts {
  explicit Charts(const systems::Description& about);
  report::Chart errors, phase, spectrum;
};

/// One row for each run.
report::Table summary(const std::vector<Recording>& runs);

/// Writes report.html, and the first run as trajectory.csv, into a folder that exists.
void save_runs(const std::filesystem::path& folder, const systems::System& system,
               const std::vector<Recording>& runs);

}  // namespace flexplore::experiment
