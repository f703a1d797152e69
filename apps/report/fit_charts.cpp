#include "report/fit_charts.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <limits>
#include <span>
#include <utility>

namespace flexplore::report {
namespace {

constexpr double kNoValue = std::numeric_limits<double>::quiet_NaN();
/// About one for each pixel. Each keeps its lowest and its highest point.
constexpr std::size_t kLineBuckets = 450;
/// A simulation this many measured ranges off would flatten the rest of its chart.
constexpr double kRunawayRanges = 2;
/// A time that starts later than this many of its own spans has too many digits for a tick.
constexpr double kLatestClockStart = 100;
constexpr std::ptrdiff_t kLongestChartLag = 50, kLongestMemory = 200;
constexpr std::size_t kMostCorrelatedRows = 100'000, kFewestCorrelated = 20;
/// In standard errors: 99% of a normal distribution.
constexpr double kChanceBand = 2.58;

/// Missing where the log is shorter than `rows`.
std::vector<double> log_column(const Log& log, std::size_t column, std::size_t rows) {
  const std::size_t width = log.columns.states.size() + log.columns.inputs.size();
  std::vector<double> values(rows, kNoValue);
  for (std::size_t row = 0; row < rows && column < width; ++row) {
    if (row * width + column < log.values.size()) values[row] = log.values[row * width + column];
  }
  return values;
}

/// Centres the values and scales them to length 1, with zero for a missing one. Returns how many
/// there are, or 0 if they are constant.
std::size_t normalise_column(std::vector<double>& values) {
  std::size_t count = 0;
  double mean = 0, squares = 0;
  for (const double value : values) {
    if (std::isfinite(value)) mean += (value - mean) / static_cast<double>(++count);
  }
  for (double& value : values) {
    value = std::isfinite(value) ? value - mean : 0;
    squares += value * value;
  }
  if (!std::isnormal(squares)) return 0;
  for (double& value : values) value /= std::sqrt(squares);
  return count;
}

}  // namespace

FitCharts::FitCharts(const Log& measured, const Log& simulated, std::size_t rows)
    : measured_(measured),
      simulated_(simulated),
      clock_(measured.times.data(), measured.times.data() + rows),
      clock_name_(measured.columns.time.empty() ? "time" : measured.columns.time) {
  const std::span times(measured.times.data(), rows);
  auto next = measured.breaks.begin();
  double step = 0;
  for (std::size_t row = 0; row < times.size(); ++row) {
    const auto before = next;
    while (next != measured.breaks.end() && *next <= row) ++next;
    parts_.push_back(next - measured.breaks.begin());
    if (row == 0) continue;
    if (next == before) step = times[row] - times[row - 1];
    clock_[row] = clock_[row - 1] + step;
  }
  if (times.empty()) return;
  const double start = times.front();
  const bool joined = parts_.back() > parts_.front();
  if (!joined && std::abs(start) <= kLatestClockStart * (times.back() - start)) return;
  for (double& time : clock_) time -= start;
  clock_name_ += joined ? ", with the parts laid end to end" : fmt::format(" after {:.13g}", start);
}

Series FitCharts::line(const std::string& name, const std::vector<double>& values) const {
  Series series{name};
  const std::size_t stride = (values.size() + kLineBuckets - 1) / kLineBuckets;
  std::size_t last = values.size();
  for (std::size_t begin = 0; begin < values.size(); begin += stride) {
    std::size_t low = values.size(), high = low;
    for (std::size_t row = begin; row < std::min(begin + stride, values.size()); ++row) {
      if (!std::isfinite(values[row])) continue;
      if (low == values.size() || values[row] < values[low]) low = row;
      if (high == values.size() || values[row] > values[high]) high = row;
    }
    for (const std::size_t row : {std::min(low, high), std::max(low, high)}) {
      if (row == values.size() || row == last) continue;
      // The line goes on over a missing reading, but not over a break.
      if (last < row && parts_[last] != parts_[row]) {
        series.x.push_back(clock_[row]);
        series.y.push_back(kNoValue);
      }
      series.x.push_back(clock_[row]);
      series.y.push_back(values[row]);
      last = row;
    }
  }
  return series;
}

std::vector<double> FitCharts::simulated(std::size_t state, std::string& title) const {
  double low = HUGE_VAL, high = -HUGE_VAL;
  for (const double value : log_column(measured_, state, clock_.size())) {
    if (!std::isfinite(value)) continue;
    low = std::min(low, value);
    high = std::max(high, value);
  }
  const double margin = high > low ? kRunawayRanges * (high - low) : HUGE_VAL;
  std::vector<double> values = log_column(simulated_, state, clock_.size());
  bool ran_away = false;
  for (double& value : values) {
    if (!std::isinf(value) && !(value < low - margin || value > high + margin)) continue;
    value = kNoValue;
    ran_away = true;
  }
  if (ran_away) title += " (runs off the chart)";
  return values;
}

std::vector<double> FitCharts::errors(std::size_t state, std::string& title) const {
  std::vector<double> values = log_column(measured_, state, clock_.size());
  const std::vector<double> predicted = simulated(state, title);
  for (std::size_t row = 0; row < values.size(); ++row) values[row] -= predicted[row];
  return values;
}

Chart FitCharts::comparison(std::size_t state) const {
  const std::string& name = measured_.columns.states[state];
  Chart chart{name, clock_name_, name};
  chart.series = {line("simulated", simulated(state, chart.title)),
                  line("measured", log_column(measured_, state, clock_.size()))};
  chart.series[0].colour = 1;
  chart.series[1].colour = 0;
  return chart;
}

Chart FitCharts::input(std::size_t input) const {
  return column(measured_.columns.states.size() + input, "logged");
}

Chart FitCharts::column(std::size_t index, const std::string& label) const {
  const LogColumns& columns = measured_.columns;
  const bool is_input = index >= columns.states.size();
  const std::string& name =
      is_input ? columns.inputs[index - columns.states.size()] : columns.states[index];
  Chart chart{is_input ? "Input " + name : name, clock_name_, name};
  chart.series = {line(label, log_column(measured_, index, clock_.size()))};
  chart.series[0].colour = is_input ? 2 : 0;
  return chart;
}

Chart FitCharts::residuals(std::size_t state) const {
  const std::string& name = measured_.columns.states[state];
  Chart chart{"Residuals of " + name, clock_name_, name};
  chart.series = {line("measured minus simulated", errors(state, chart.title))};
  return chart;
}

std::optional<Chart> FitCharts::correlation(std::size_t state, std::size_t input) const {
  const LogColumns& columns = measured_.columns;
  Chart chart{
      fmt::format("Residuals of {} against {}", columns.states[state], columns.inputs[input]),
      "rows by which the residual follows the input", "correlation"};
  const std::size_t rows = std::min(clock_.size(), kMostCorrelatedRows);
  std::string unused;
  std::vector<double> error = errors(state, unused);
  error.resize(rows);
  std::vector<double> drive = log_column(measured_, columns.states.size() + input, rows);
  const std::size_t readings = normalise_column(error), inputs = normalise_column(drive);
  if (std::min(readings, inputs) < kFewestCorrelated) return {};

  const auto lagged = [&](const std::vector<double>& late, const std::vector<double>& early,
                          std::size_t lag) {
    double sum = 0;
    for (std::size_t row = lag; row < rows; ++row) {
      if (parts_[row] == parts_[row - lag]) sum += late[row] * early[row - lag];
    }
    return sum;
  };
  // Bartlett's formula: smooth series correlate more by chance.
  const auto quarter = static_cast<std::ptrdiff_t>(rows / 4);
  double inflation = 1;
  for (std::ptrdiff_t lag = 1; lag <= std::min(kLongestMemory, quarter); ++lag) {
    inflation += 2 * lagged(error, error, lag) * lagged(drive, drive, lag);
  }
  const double band = std::min(
      1.0, kChanceBand * std::sqrt(std::max(inflation, 1.0) / static_cast<double>(readings)));
  const double coverage = std::sqrt(static_cast<double>(inputs) / static_cast<double>(readings));

  const std::ptrdiff_t longest = std::min(kLongestChartLag, quarter);
  Series found{"correlation"};
  for (std::ptrdiff_t lag = -longest; lag <= longest; ++lag) {
    const double sum = lag < 0 ? lagged(drive, error, -lag) : lagged(error, drive, lag);
    found.x.push_back(static_cast<double>(lag));
    found.y.push_back(std::clamp(coverage * sum, -1.0, 1.0));
  }
  const std::vector ends{found.x.front(), found.x.back()};
  chart.series = {std::move(found),
                  {"99% of chance", ends, {0, 0}, {-band, -band}, {band, band}, 9}};
  return chart;
}

}  // namespace flexplore::report
