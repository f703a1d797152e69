#include "report/fit_report.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <functional>
#include <ranges>
#include <tuple>

#include "report/fit_charts.hpp"
#include "report/report.hpp"
#include "support/intervals.hpp"
#include "support/names.hpp"

namespace flexplore::report {
namespace {

/// More parameters than this get a list of their strongest correlations in place of the matrix.
constexpr std::size_t kWidestCorrelations = 10, kListedCorrelations = 15;
/// Of each kind, to keep the page small.
constexpr std::size_t kMostFitCharts = 24;
/// About one for each pixel. A much longer run is a blur, so its start is shown again.
constexpr std::size_t kCloseUpRows = 500;

void add_fit_summary(Report& page, const FitResult& result, std::vector<std::string> warnings) {
  if (result.failure.empty()) {
    page.add_text(fmt::format(
        "The fit {}. It used {} rows, of which {} were held out, in windows of {} steps, with the "
        "{} integrator and a delay of {} rows.",
        result.converged ? "converged" : "did not converge", result.rows_used, result.rows_held_out,
        result.horizon, detail::name_of(result.integrator), rounded(result.delay)));
  } else {
    page.add_warning("The fit failed: " + result.failure);
  }
  page.add_heading("Warnings");
  warnings.insert(warnings.end(), result.warnings.begin(), result.warnings.end());
  for (auto warning = warnings.begin(); warning != warnings.end(); ++warning) {
    if (std::find(warnings.begin(), warning, *warning) == warning) page.add_warning(*warning);
  }
  if (warnings.empty()) page.add_text("None.");
}

/// With the digits that its standard error justifies, and one more.
std::string to_its_precision(double value, double error) {
  if (!std::isfinite(value)) return "-";
  const double digits = std::ceil(std::log10(std::abs(value) / error)) + 1;
  return fmt::format("{:.{}g}", value, digits > 4 ? static_cast<int>(std::min(digits, 10.0)) : 4);
}

Table correlation_table(const std::vector<ParameterEstimate>& estimates,
                        const std::vector<double>& correlations) {
  const std::size_t n = estimates.size();
  const auto cell = [&](std::size_t i, std::size_t j) {
    const double value = correlations[i * n + j];
    return std::isfinite(value) ? fmt::format("{:+.3f}", value) : "-";
  };
  if (n <= kWidestCorrelations) {
    Table table{{"correlation"}};
    for (std::size_t i = 0; i < n; ++i) {
      table.header.push_back(estimates[i].name);
      table.rows.push_back({estimates[i].name});
      for (std::size_t j = 0; j < n; ++j) table.rows.back().push_back(cell(i, j));
    }
    return table;
  }
  std::vector<std::tuple<double, std::size_t, std::size_t>> pairs;
  for (std::size_t i = 0; i < n; ++i) {
    for (std::size_t j = i + 1; j < n; ++j) {
      const double strength = std::abs(correlations[i * n + j]);
      if (std::isfinite(strength)) pairs.emplace_back(-strength, i, j);
    }
  }
  std::ranges::sort(pairs);
  pairs.resize(std::min(pairs.size(), kListedCorrelations));
  Table table{{"parameter", "with", "strongest correlations"}};
  for (const auto& [strength, i, j] : pairs) {
    table.rows.push_back({estimates[i].name, estimates[j].name, cell(i, j)});
  }
  return table;
}

void add_fit_parameters(Report& page, const FitResult& result, const Roles& roles) {
  const std::vector<ParameterEstimate> physical = roles.physical_among(result.estimates);
  if (!physical.empty()) page.add_heading("Parameters");
  page.add_text(roles.sentence());
  if (physical.empty()) return;
  page.add(estimate_table(physical));
  const std::size_t n = result.estimates.size();
  if (physical.size() == 1 || result.correlations.size() != n * n) return;
  std::vector<std::size_t> shown;
  for (std::size_t i = 0; i < n; ++i) {
    if (roles.of(result.estimates[i].name) == Role::physical) shown.push_back(i);
  }
  std::vector<double> correlations;
  for (const std::size_t i : shown) {
    for (const std::size_t j : shown) correlations.push_back(result.correlations[i * n + j]);
  }
  page.add_text(
      "Where the errors of two estimates correlate near +1 or -1, the log hardly tells the two "
      "apart. A richer input helps.");
  page.add(correlation_table(physical, correlations));
}

Chart chart_of(const Curve& curve, const std::string& title) {
  return {title, curve.x_name, curve.y_name, false, false, {{curve.y_name, curve.x, curve.y}}};
}

void add_findings(Report& page, const FitResult& result, const Roles& roles) {
  if (result.findings.empty() && result.notes.empty() && result.learned_terms.empty()) return;
  page.add_heading("What the model lacks");
  if (!result.findings.empty()) {
    page.add(finding_table(result.findings));
    page.add_text("The parameters, with that allowed for:");
    page.add(estimate_table(roles.physical_among(result.findings[0].estimates)));
  }
  for (const Finding& finding : result.findings) {
    if (!finding.curve.x.empty()) page.add(chart_of(finding.curve, finding.kind));
  }
  for (const Curve& curve : result.learned_terms | std::views::take(kMostFitCharts))
    page.add(chart_of(curve, "learned residual"));
  for (const std::string& note : result.notes) page.add_text("Note: " + note + ".");
}

Table fit_error_table(const FitResult& result) {
  Table table{
      {"column", "RMS error in a window", "the same without a model", "RMS error of the free run"}};
  const std::vector<std::string>& names = result.held_out.columns.states;
  for (std::size_t i = 0; i < std::max(names.size(), result.rmse.size()); ++i) {
    table.rows.push_back({i < names.size() ? names[i] : std::to_string(i)});
    for (const auto* errors : {&result.rmse, &result.rmse_no_model, &result.simulation_rmse}) {
      const double error = i < errors->size() ? (*errors)[i] : std::nan("");
      table.rows.back().push_back(std::isinf(error) ? "ran away" : rounded(error));
    }
  }
  return table;
}

/// Adds the first charts of a kind, and says how many are left out.
void add_some_charts(Report& page, std::size_t count,
                     const std::function<std::optional<Chart>(std::size_t)>& make) {
  for (std::size_t i = 0; i < std::min(count, kMostFitCharts); ++i) {
    if (const auto chart = make(i)) page.add(*chart);
  }
  if (count > kMostFitCharts) {
    page.add_text(fmt::format("{} more such charts are left out.", count - kMostFitCharts));
  }
}

void add_fit_charts(Report& page, const FitResult& result) {
  const std::size_t rows = result.held_out.times.size();
  const FitCharts charts(result.held_out, result.simulated, rows);
  const std::size_t d = result.held_out.columns.states.size();
  const std::size_t m = result.held_out.columns.inputs.size();
  add_some_charts(page, d, [&](std::size_t i) { return charts.comparison(i); });
  add_some_charts(page, m, [&](std::size_t j) { return charts.input(j); });
  if (rows > 4 * kCloseUpRows) {
    page.add_text(fmt::format("The first {} rows, close up:", kCloseUpRows));
    const FitCharts close(result.held_out, result.simulated, kCloseUpRows);
    add_some_charts(page, d, [&](std::size_t i) { return close.comparison(i); });
  }

  page.add_heading("Residuals");
  page.add_text(m == 0 ? "What the free run misses."
                       : "What the free run misses. A correlation outside the band, to the right "
                         "of zero, means that the model lacks part of the input's effect. Under "
                         "feedback the input answers disturbances, so some correlation is normal.");
  add_some_charts(page, d, [&](std::size_t i) { return charts.residuals(i); });
  add_some_charts(page, d * m, [&](std::size_t k) { return charts.correlation(k % d, k / d); });
}

}  // namespace

Table estimate_table(const std::vector<ParameterEstimate>& estimates) {
  Table table{{"parameter", "value", "standard error", "95% interval"}};
  for (const auto& [name, value, error, identified] : estimates) {
    const double reach = detail::kNormal95 * error;
    const std::string interval = !identified ? (error == 0 ? "fixed" : "not identified")
                                 : !std::isfinite(value + reach)
                                     ? "-"
                                     : to_its_precision(value - reach, error) + " to " +
                                           to_its_precision(value + reach, error);
    table.rows.push_back({name, to_its_precision(value, error), rounded(error), interval});
  }
  return table;
}

Table finding_table(const std::vector<Finding>& findings) {
  Table table{{"finding", "where", "size", "standard error"}};
  for (const Finding& finding : findings) {
    table.rows.push_back({(finding.tied ? "or " : "") + finding.kind, finding.where,
                          rounded(finding.size), rounded(finding.standard_error)});
  }
  return table;
}

Report fit_page(const FitResult& result, const Roles& roles,
                const std::vector<std::string>& warnings) {
  Report page("Fit to a log");
  add_fit_summary(page, result, warnings);
  add_fit_parameters(page, result, roles);
  add_findings(page, result, roles);
  const Table errors = fit_error_table(result);
  if (!errors.rows.empty()) {
    page.add_heading("Measured against simulated");
    page.add_text(fmt::format(
        "The free run starts once in each unbroken part of the {} rows, and then sees only the "
        "inputs. It drifts off on an unstable plant, however good the model.",
        result.rows_held_out > 0 ? "held-out" : "fitted"));
    page.add(errors);
  }
  if (!result.held_out.times.empty()) add_fit_charts(page, result);
  return page;
}

}  // namespace flexplore::report
