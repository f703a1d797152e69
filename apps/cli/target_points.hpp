#pragma once

#include <string>
#include <vector>

#include "cli/materials.hpp"
#include "flexplore/options.hpp"

namespace flexplore::cli {

/// Whether an explorer of this model would take the readings of sensors.
bool has_sensors(const Model& model, bool measured);
/// The columns of a rig's logs: those given, or else time, x0 or y0 and so on, and u0 and so on.
/// Throws BadInput for a wrong count.
std::vector<std::string> rig_columns(const std::vector<std::string>& given, const Model& model,
                                     const Options& options);
/// The time, the readings and the last `inputs` of such names.
LogColumns split_columns(const std::vector<std::string>& names, int inputs);

/// The points of --target, as Options::target takes them. `columns` is empty for the default names,
/// or names the time, the readings and the inputs. Columns x0,...,u0,... are always understood.
///
/// Rows of whole states need no time and no order. With sensors, the files may be logs of readings
/// instead, and the model then estimates their states. Throws BadInput if the files are neither.
std::vector<double> read_target(const Materials& materials, const std::vector<std::string>& files,
                                const std::vector<std::string>& columns, const Model& model,
                                const Options& options);

}  // namespace flexplore::cli
