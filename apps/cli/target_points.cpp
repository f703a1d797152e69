#include "cli/target_points.hpp"

#include <algorithm>
#include <cmath>

#include "cli/notes.hpp"
#include "flexplore/explorer.hpp"
#include "support/require.hpp"

namespace flexplore::cli {
namespace {

/// Of a long log of readings, the states are estimated in this many stretches, evenly spread.
constexpr Eigen::Index kTargetStretches = 20, kTargetStretch = 500;
/// The estimate has not settled in the first rows after a jump.
constexpr Eigen::Index kUnsettledRows = 10;

Log read_named(const std::vector<std::string>& files, const std::vector<std::string>& names,
               int inputs, bool readings) {
  const auto first_input = names.end() - inputs;
  Log log = read_logs(
      {files.begin(), files.end()},
      {readings ? names[0] : "", {names.begin() + 1, first_input}, {first_input, names.end()}},
      readings ? LogOptions{.keep_missing = true} : LogOptions{.dt = 1.0});
  for (const std::string& warning : log.warnings) warn(warning);
  return log;
}

double usual_period(const Log& log) {
  std::vector<double> periods;
  for (std::size_t row = 1; row < log.times.size(); ++row) {
    if (!std::ranges::binary_search(log.breaks, row))
      periods.push_back(log.times[row] - log.times[row - 1]);
  }
  detail::require(!periods.empty(),
                  "--target: no reading follows another, so the states cannot be estimated");
  const auto middle = periods.begin() + std::ssize(periods) / 2;
  std::ranges::nth_element(periods, middle);
  return *middle;
}

/// An explorer that learns nothing, and whose inputs are not played, is a filter.
Options filter_options(const Options& options, const Log& log, int inputs) {
  Options filter{.dt = usual_period(log),
                 .policy = policy::Random{},
                 .learner = learner::Adam{.learning_rate = 0},
                 .angles = options.angles,
                 .integrator = options.integrator,
                 .measured = options.measured,
                 .noise = options.noise,
                 .start = options.start};
  if (options.delay && !options.delay->estimated)
    filter.delay = options.delay->steps * options.dt / filter.dt;
  const auto played = log.points().rightCols(inputs);
  for (int j = 0; j < inputs; ++j) {
    filter.limits.input_min.push_back(played.col(j).minCoeff());
    filter.limits.input_max.push_back(played.col(j).maxCoeff());
  }
  return filter;
}

std::vector<double> estimated_points(const Log& log, const Model& model, const Options& options) {
  const int m = model.inputs();
  const auto rows = log.points();
  Explorer filter(model, filter_options(options, log, m));
  const Eigen::Index period = std::max(kTargetStretch, rows.rows() / kTargetStretches);
  std::vector<double> points;
  Vector applied(m);
  for (Eigen::Index row = 0, since = 0; row < rows.rows(); ++row) {
    if (row % period >= kTargetStretch) continue;
    if ((period > kTargetStretch && row % period == 0) ||
        std::ranges::binary_search(log.breaks, static_cast<std::size_t>(row))) {
      since = row;
    }
    applied = rows.row(std::max(since, row - 1)).tail(m);
    filter.step(rows.row(row).head(rows.cols() - m).transpose(),
                {.applied = applied, .reset = row == since});
    if (row - since < kUnsettledRows) continue;
    for (const double value : filter.state()) points.push_back(value);
    for (const double value : rows.row(row).tail(m)) points.push_back(value);
  }
  detail::require(!points.empty(),
                  "--target: the states cannot be estimated from {} readings in a row or fewer",
                  kUnsettledRows);
  return points;
}

}  // namespace

bool has_sensors(const Model& model, bool measured) {
  return measured || model.outputs() > 0 ||
         model.parameter_name(model.parameter_count() - 1).starts_with("scale_rate");
}

std::vector<std::string> default_columns(bool sensors, int readings, int inputs) {
  std::vector<std::string> names{"time"};
  for (int i = 0; i < readings; ++i) names.push_back(fmt::format("{}{}", sensors ? "y" : "x", i));
  for (int i = 0; i < inputs; ++i) names.push_back(fmt::format("u{}", i));
  return names;
}

std::vector<double> read_target(const std::vector<std::string>& files,
                                const std::vector<std::string>& columns, const Model& model,
                                const Options& options) {
  const int d = model.states(), m = model.inputs();
  const bool sensors = has_sensors(model, !options.measured.empty());
  const int readings = !options.measured.empty() ? static_cast<int>(options.measured.size())
                       : model.outputs() > 0     ? model.outputs()
                                                 : d;
  const auto names = columns.empty() ? default_columns(sensors, readings, m) : columns;
  detail::require(std::ssize(names) == 1 + readings + m,
                  "--columns has {} names, expected {}: the time, the {} and the inputs",
                  names.size(), 1 + readings + m, sensors ? "readings" : "states");
  const auto whole = default_columns(false, d, m);
  Log log;
  try {
    log = read_named(files, names, m, sensors);
  } catch (const BadInput& first) {
    if (names == whole && !sensors) detail::refuse("--target: {}", first.what());
    try {
      return read_named(files, whole, m, false).values;
    } catch (const BadInput& second) {
      detail::refuse("--target is neither a log of this rig ({}) nor a list of points ({})",
                     first.what(), second.what());
    }
  }
  return sensors ? estimated_points(log, model, options) : log.values;
}

}  // namespace flexplore::cli
