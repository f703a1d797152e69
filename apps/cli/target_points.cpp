#include "cli/target_points.hpp"

#include <algorithm>
#include <cmath>

#include "flexplore/explorer.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"

namespace flexplore::cli {
namespace {

using detail::option;

/// Of a long log of readings, the states are estimated in this many stretches, evenly spread.
constexpr Eigen::Index kTargetStretches = 20, kTargetStretch = 500;
/// The estimate has not settled in the first rows after a jump.
constexpr Eigen::Index kUnsettledRows = 10;

std::vector<std::string> default_columns(bool sensors, int readings, int inputs) {
  std::vector<std::string> names{"time"};
  for (int i = 0; i < readings; ++i) names.push_back(fmt::format("{}{}", sensors ? "y" : "x", i));
  for (int i = 0; i < inputs; ++i) names.push_back(fmt::format("u{}", i));
  return names;
}

Log read_named(const Materials& materials, const std::vector<std::string>& files,
               LogColumns columns, bool readings) {
  if (!readings) columns.time.clear();
  return materials.read(files, columns,
                        readings ? LogOptions{.keep_missing = true} : LogOptions{.dt = 1.0});
}

double usual_period(const Log& log) {
  std::vector<double> periods;
  for (std::size_t row = 1; row < log.times.size(); ++row) {
    if (!std::ranges::binary_search(log.breaks, row))
      periods.push_back(log.times[row] - log.times[row - 1]);
  }
  detail::require(!periods.empty(),
                  "{}: no reading follows another, so the states cannot be estimated",
                  option("target"));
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
                  "{}: the states cannot be estimated from {} readings in a row or fewer",
                  option("target"), kUnsettledRows);
  return points;
}

}  // namespace

bool has_sensors(const Model& model, bool measured) {
  return measured || model.outputs() > 0 ||
         model.parameter_name(model.parameter_count() - 1).starts_with("scale_rate");
}

std::vector<std::string> rig_columns(const std::vector<std::string>& given, const Model& model,
                                     const Options& options) {
  const bool sensors = has_sensors(model, !options.measured.empty());
  const int readings = model.outputs() > 0         ? model.outputs()
                       : !options.measured.empty() ? static_cast<int>(options.measured.size())
                                                   : model.states();
  if (given.empty()) return default_columns(sensors, readings, model.inputs());
  detail::require(std::ssize(given) == 1 + readings + model.inputs(),
                  "{} has {} names, expected {}: the time, the {} and the inputs",
                  option("columns"), given.size(), 1 + readings + model.inputs(),
                  sensors ? "readings" : "states");
  return given;
}

LogColumns split_columns(const std::vector<std::string>& names, int inputs) {
  const auto first_input = names.end() - inputs;
  return {names[0], {names.begin() + 1, first_input}, {first_input, names.end()}};
}

std::vector<double> read_target(const Materials& materials, const std::vector<std::string>& files,
                                const std::vector<std::string>& columns, const Model& model,
                                const Options& options) {
  if (files.empty()) return materials.target;
  const int d = model.states(), m = model.inputs();
  const bool sensors = has_sensors(model, !options.measured.empty());
  const auto names = rig_columns(columns, model, options);
  const auto whole = default_columns(false, d, m);
  Log log;
  try {
    log = read_named(materials, files, split_columns(names, m), sensors);
  } catch (const BadInput& first) {
    if (names == whole && !sensors) detail::refuse("{}: {}", option("target"), first.what());
    try {
      return read_named(materials, files, split_columns(whole, m), false).values;
    } catch (const BadInput& second) {
      detail::refuse("{} is neither a log of this rig ({}) nor a list of points ({})",
                     option("target"), first.what(), second.what());
    }
  }
  if (!sensors) return log.values;
  // Estimating changes a model's timing, so it gets one of its own.
  const Model own = materials.open({.states = d,
                                    .inputs = m,
                                    .engine = model.engine(),
                                    .physical = model.names_with(Role::physical),
                                    .weights = model.names_with(Role::weight)});
  return estimated_points(log, own, options);
}

}  // namespace flexplore::cli
