#include "report/report.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <string_view>
#include <utility>

#include "measure/statistics.hpp"
#include "report/markup.hpp"
#include "support/files.hpp"
#include "support/require.hpp"

namespace flexplore::report {
namespace {

constexpr std::string_view kStyle = R"(
body { margin: 0; background: #f6f7f9; color: #1d2430; font: 15px/1.5 system-ui, sans-serif; }
main { max-width: 1120px; margin: auto; padding: 16px 20px 48px; }
h1 { font-size: 26px; margin: 16px 0 4px; overflow-wrap: anywhere; }
h2 { font-size: 19px; margin: 32px 0 6px; overflow-wrap: anywhere; }
p { margin: 4px 0 12px; color: #4a5565; overflow-wrap: anywhere; }
.warning { margin: 8px 0; padding: 8px 14px; color: #1d2430; background: #fff6e5;
           border-left: 4px solid #e69f00; border-radius: 4px; }
.card { background: #fff; border: 1px solid #dfe3e8; border-radius: 8px; margin: 12px 0; }
.charts { display: grid; gap: 12px; margin: 12px 0;
          grid-template-columns: repeat(auto-fill, minmax(min(420px, 100%), 1fr)); }
.charts .card { margin: 0; padding: 4px; }
.charts svg { display: block; width: 100%; height: auto; }
.series polygon { pointer-events: none; }
.series text { cursor: default; }
svg:has(.series:hover) .series:not(:hover) { opacity: 0.15; }
.table { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: 6px 14px; text-align: left; white-space: nowrap; }
th { font-weight: 600; color: #4a5565; }
td { border-top: 1px solid #eceef1; }
.tracks { display: flex; flex-wrap: wrap; gap: 12px; padding: 12px 12px 0; }
.tracks figure { flex: 1 1 300px; margin: 0; min-width: 0; }
.tracks figcaption { font-weight: 600; }
.tracks canvas { display: block; width: 100%; height: 300px; background: #fafbfc; }
.controls { display: flex; align-items: center; gap: 14px; padding: 12px; }
.controls input { flex: 1; min-width: 0; }
.controls button { width: 72px; padding: 4px; font: inherit; cursor: pointer; }
.controls output { width: 80px; text-align: right; font-variant-numeric: tabular-nums; }
)";

constexpr std::string_view kEndOfCharts = "</div><!-- charts -->\n";

}  // namespace

std::string escaped(std::string_view text) {
  std::string safe;
  for (const char letter : text) {
    if (std::string_view("&<>\"'").find(letter) == std::string_view::npos) {
      safe += letter;
    } else {
      safe += fmt::format("&#{};", static_cast<int>(letter));
    }
  }
  return safe;
}

std::string_view colour(std::size_t index) {
  // The first six are Okabe and Ito's, which colour-blind readers can tell apart.
  static constexpr std::array kColours{"#0072b2", "#d55e00", "#009e73", "#cc79a7",
                                       "#e69f00", "#56b4e9", "#222222", "#7f3c8d",
                                       "#8c6d31", "#999999", "#a5b52a"};
  return kColours.at(index % kColours.size());
}

std::string rounded(double value) {
  if (!std::isfinite(value)) return "-";
  const bool whole = std::abs(value) >= 999.5 && std::abs(value) < 1e7;
  return whole ? fmt::format("{:.0f}", value) : fmt::format("{:.3g}", value);
}

void prepare_folder(const std::filesystem::path& folder) {
  std::error_code error;
  std::filesystem::create_directories(folder, error);
  detail::require(!error, "{}: cannot create the folder: {}", folder.string(), error.message());
  detail::require_writable(folder / "report.html");
}

void Series::add_spread(double at, const std::vector<double>& values) {
  x.push_back(at);
  y.push_back(measure::quantile(values, 0.5));
  low.push_back(measure::quantile(values, 0.25));
  high.push_back(measure::quantile(values, 0.75));
}

std::string Table::text() const {
  std::vector<std::vector<std::string>> lines = rows;
  lines.insert(lines.begin(), header);
  std::vector<std::size_t> widths;
  for (const auto& line : lines) {
    widths.resize(std::max(widths.size(), line.size()));
    for (std::size_t j = 0; j < line.size(); ++j) widths[j] = std::max(widths[j], line[j].size());
  }
  std::string aligned;
  for (const auto& line : lines) {
    for (std::size_t j = 0; j < line.size(); ++j) {
      aligned += j + 1 == line.size() ? line[j] : fmt::format("{:<{}}", line[j], widths[j] + 2);
    }
    aligned += '\n';
  }
  return aligned;
}

Report::Report(std::string title) : title_(std::move(title)) {}

void Report::add_heading(const std::string& text) { body_ += "<h2>" + escaped(text) + "</h2>\n"; }

void Report::add_text(const std::string& text) { body_ += "<p>" + escaped(text) + "</p>\n"; }

void Report::add_warning(const std::string& text) {
  body_ += "<p class=\"warning\">" + escaped(text) + "</p>\n";
}

void Report::add(const Table& table) {
  const auto add_row = [&](const std::vector<std::string>& cells, std::string_view tag) {
    body_ += "<tr>";
    for (const std::string& cell : cells)
      body_ += fmt::format("<{0}>{1}</{0}>", tag, escaped(cell));
    body_ += "</tr>\n";
  };
  body_ += "<div class=\"card table\"><table>\n";
  add_row(table.header, "th");
  for (const auto& row : table.rows) add_row(row, "td");
  body_ += "</table></div>\n";
}

void Report::add(const Chart& chart) {
  if (body_.ends_with(kEndOfCharts)) {
    body_.resize(body_.size() - kEndOfCharts.size());
  } else {
    body_ += "<div class=\"charts\">\n";
  }
  body_ += fmt::format("<div class=\"card\">{}</div>\n{}", chart_markup(chart), kEndOfCharts);
}

void Report::add(const Animation& animation) { body_ += animation_markup(animation); }

std::string Report::html() const {
  return fmt::format(R"(<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="generator" content="flexplore report, version 1">
<title>{0}</title>
<style>{1}</style>
</head>
<body><main>
<h1>{0}</h1>
{2}</main>
<script>{3}</script>
</body>
</html>
)",
                     escaped(title_), kStyle, body_, animation_script());
}

void Report::save(const std::filesystem::path& file) const {
  detail::write_atomically(file, html());
}

}  // namespace flexplore::report
