#pragma once

#include <string>
#include <vector>

#include "flexplore/model.hpp"
#include "flexplore/options.hpp"

namespace flexplore::cli {

/// Whether an explorer of this model would take the readings of sensors.
bool has_sensors(const Model& model, bool measured);
/// The columns of a log that has no others named: time, x0 or y0 and so on, and u0 and so on.
std::vector<std::string> default_columns(bool sensors, int readings, int inputs);

/// The points of --target, as Options::target takes them. `columns` is empty for the default names,
/// or names the time, the readings and the inputs. Columns x0,...,u0,... are always understood.
///
/// Rows of whole states need no time and no order. With sensors, the files may be logs of readings
/// instead, and the model then estimates their states. That changes its timing, so open one for
/// this call. Throws BadInput if the files are neither.
std::vector<double> read_target(const std::vector<std::string>& files,
                                const std::vector<std::string>& columns, const Model& model,
                                const Options& options);

}  // namespace flexplore::cli
