#include "report/design_report.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "report/fit_charts.hpp"
#include "report/fit_report.hpp"
#include "report/report.hpp"
#include "support/names.hpp"
#include "support/spelling.hpp"

namespace flexplore::report {
namespace {

/// To keep the page small.
constexpr std::size_t kMostPlanCharts = 48;
/// A much longer plan is a blur, so its start is shown again.
constexpr std::size_t kPlanCloseUp = 500;

/// The lowest and the highest value that a column of the plan may take.
std::pair<double, double> bounds_of_column(const Design& design, const Options& options,
                                           std::size_t column) {
  const Limits& limits = options.limits;
  const std::size_t d = design.plan.columns.states.size();
  const auto entry = [](const std::vector<double>& list, std::size_t index, double otherwise) {
    return list.empty() ? otherwise : list[index];
  };
  if (column < d)
    return {entry(limits.state_min, column, -HUGE_VAL), entry(limits.state_max, column, HUGE_VAL)};
  return {std::max(entry(limits.input_min, column - d, -HUGE_VAL), -options.gamma),
          std::min(entry(limits.input_max, column - d, HUGE_VAL), options.gamma)};
}

std::string plan_summary(const Design& design) {
  const std::size_t steps = design.plan.times.size();
  return fmt::format(
      "{} steps of {:g}, which take {:g}, planned with the {} integrator and a delay of {:.4g}.",
      steps, design.timing.dt, static_cast<double>(steps) * design.timing.dt,
      detail::name_of(design.timing.integrator), design.timing.delay);
}

Table range_table(const Design& design, const Options& options) {
  std::vector<std::string> names = design.plan.columns.states;
  names.insert(names.end(), design.plan.columns.inputs.begin(), design.plan.columns.inputs.end());
  Table table{{"in the model", "lowest", "highest", "bounds"}};
  for (std::size_t i = 0; i < names.size(); ++i) {
    const auto values = design.plan.points().col(static_cast<Eigen::Index>(i));
    const auto [low, high] = bounds_of_column(design, options, i);
    table.rows.push_back(
        {names[i], fmt::format("{:.4g}", values.minCoeff()),
         fmt::format("{:.4g}", values.maxCoeff()),
         std::isinf(low) && std::isinf(high) ? "none" : fmt::format("{:g} to {:g}", low, high)});
  }
  return table;
}

/// What the errors to expect rest on.
std::vector<std::string> assumptions_of(const Design& design, const Options& options,
                                        double roughness) {
  if (design.estimates.empty())
    return {"No standard errors are given, as fit gives none for a network's weights."};
  const std::string source =
      design.noise_is_assumed
          ? ". That is a guess, about 1% of how far random steps move each reading. The errors are "
            "in proportion to it, so give your sensors' own with " +
                detail::option("noise")
      : options.noise.empty() ? ", as in the warm start"
                              : "";
  std::vector<std::string> lines{
      fmt::format("Expect these errors from fit if the model has the right form, and the readings "
                  "have white noise of {:.3g}{}.",
                  fmt::join(design.noise, ", "), source)};
  if (roughness > 0) {
    lines.push_back(
        fmt::format("With parameters up to {:g}% off, they grew by up to {:.2g} times in trials.",
                    100 * roughness, design.error_growth));
  }
  return lines;
}

void add_plan_charts(Report& page, const Design& design, const Options& options, std::size_t rows) {
  const Log& plan = design.plan;
  const FitCharts charts(plan, plan, rows);
  const std::size_t d = plan.columns.states.size(), count = d + plan.columns.inputs.size();
  for (std::size_t i = 0; i < std::min(count, kMostPlanCharts); ++i) {
    const std::size_t column = (d + i) % count;
    Chart chart = charts.column(column, column < d ? "predicted" : "planned");
    const auto [low, high] = bounds_of_column(design, options, column);
    for (const auto& [name, bound] : {std::pair("upper bound", high), {"lower bound", low}}) {
      if (column >= d || std::isinf(bound)) continue;
      chart.series.push_back(
          {.name = name, .x = {0, plan.times[rows - 1]}, .y = {bound, bound}, .colour = 1});
    }
    page.add(chart);
  }
  if (count > kMostPlanCharts)
    page.add_text(fmt::format("{} more such charts are left out.", count - kMostPlanCharts));
}

}  // namespace

std::string plan_csv(const Design& design) {
  const Log& plan = design.plan;
  const std::size_t m = plan.columns.inputs.size(), width = plan.columns.states.size() + m;
  std::string text = fmt::format("{},{}\n", plan.columns.time, fmt::join(plan.columns.inputs, ","));
  for (std::size_t row = 0; row < plan.times.size(); ++row) {
    const double* const end = plan.values.data() + (row + 1) * width;
    text += fmt::format("{:.14g},{}\n", plan.times[row], fmt::join(end - m, end, ","));
  }
  return text;
}

std::string design_text(const Design& design, const Roles& roles, const Options& options,
                        double roughness) {
  const std::vector<ParameterEstimate> physical = roles.physical_among(design.estimates);
  return fmt::format("{}\n\n{}\n{}\n\n{}{}\n", plan_summary(design),
                     range_table(design, options).text(), roles.sentence(),
                     physical.empty() ? "" : estimate_table(physical).text() + '\n',
                     fmt::join(assumptions_of(design, options, roughness), "\n"));
}

Report design_page(const Design& design, const Roles& roles, const Options& options,
                   double roughness) {
  Report page("A planned experiment");
  page.add_text(plan_summary(design));
  for (const std::string& warning : design.warnings) page.add_warning(warning);
  page.add_heading("Errors to expect");
  page.add_text(roles.sentence());
  const std::vector<ParameterEstimate> physical = roles.physical_among(design.estimates);
  if (!physical.empty()) page.add(estimate_table(physical));
  for (const std::string& line : assumptions_of(design, options, roughness)) page.add_text(line);
  page.add_heading("The plan");
  page.add(range_table(design, options));
  const std::size_t rows = design.plan.times.size();
  add_plan_charts(page, design, options, rows);
  if (rows > 4 * kPlanCloseUp) {
    page.add_text(fmt::format("The first {} steps, close up:", kPlanCloseUp));
    add_plan_charts(page, design, options, kPlanCloseUp);
  }
  return page;
}

}  // namespace flexplore::report
