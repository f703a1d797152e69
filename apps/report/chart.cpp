#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>

#include "report/markup.hpp"

namespace flexplore::report {
namespace {

// In pixels. The legend adds its rows below the plot.
constexpr double kWidth = 540, kLeft = 68, kRight = 520, kTop = 38, kBottom = 290;
constexpr double kLegendTop = kBottom + 60, kLegendRow = 18, kLetter = 6.8;

/// Maps values to pixels, over the range of the values that it was shown.
class Axis {
 public:
  Axis(bool logarithmic, double from, double to) : log_(logarithmic), from_(from), to_(to) {}

  [[nodiscard]] bool can_draw(double value) const { return std::abs(warped(value)) < 1e300; }

  void include(const std::vector<double>& values) {
    for (const double value : values) {
      if (!can_draw(value)) continue;
      low_ = std::min(low_, warped(value));
      high_ = std::max(high_, warped(value));
    }
  }

  /// Ends the inclusions, and widens the range by this share on each side.
  void settle(double margin) {
    if (low_ > high_) low_ = high_ = 0;
    const double size = std::max(std::abs(low_), std::abs(high_));
    const bool flat = high_ - low_ <= 1e-4 * size + 1e-300;
    const double extra = flat ? std::max(0.5, 0.1 * size) : margin * (high_ - low_);
    low_ -= extra;
    high_ += extra;
  }

  [[nodiscard]] double pixel(double value) const {
    return from_ + (to_ - from_) * (warped(value) - low_) / (high_ - low_);
  }

  /// Round values within the range.
  [[nodiscard]] std::vector<double> ticks() const {
    if (!log_) return even_ticks(low_, high_);
    if (high_ - low_ < 0.8) return even_ticks(std::pow(10, low_), std::pow(10, high_));
    const int stride = 1 + static_cast<int>((high_ - low_) / 8);
    std::vector<double> values;
    for (int power = static_cast<int>(std::floor(low_)); power <= high_; power += stride) {
      for (const double digit : {1, 2, 5}) {
        const double value = digit * std::pow(10, power);
        const bool wanted = digit == 1 || high_ - low_ < 2.8;
        if (wanted && warped(value) >= low_ && warped(value) <= high_) values.push_back(value);
      }
    }
    return values;
  }

 private:
  [[nodiscard]] double warped(double value) const { return log_ ? std::log10(value) : value; }

  static std::vector<double> even_ticks(double low, double high) {
    const double rough = (high - low) / 7;
    const double unit = std::pow(10, std::floor(std::log10(rough)));
    const double step = unit * (rough <= unit       ? 1
                                : rough <= 2 * unit ? 2
                                : rough <= 5 * unit ? 5
                                                    : 10);
    std::vector<double> values;
    for (auto i = std::lround(std::ceil(low / step)); static_cast<double>(i) * step <= high; ++i) {
      values.push_back(static_cast<double>(i) * step);
    }
    return values;
  }

  bool log_;
  double from_, to_;
  double low_ = std::numeric_limits<double>::infinity();
  double high_ = -std::numeric_limits<double>::infinity();
};

std::string label(double x, double y, std::string_view text, std::string_view attributes) {
  return fmt::format("<text x=\"{:.1f}\" y=\"{:.1f}\" {}>{}</text>\n", x, y, attributes,
                     escaped(text));
}

std::string frame(const Chart& chart, const Axis& across, const Axis& up) {
  std::string svg =
      label(14, 22, chart.title, R"(font-size="14" font-weight="600" fill="#1d2430")");
  std::string lines;
  for (const double tick : across.ticks()) {
    lines += fmt::format("M{:.1f} {}V{}", across.pixel(tick), kTop, kBottom);
    svg += label(across.pixel(tick), kBottom + 16, fmt::format("{:g}", tick),
                 R"(text-anchor="middle")");
  }
  for (const double tick : up.ticks()) {
    lines += fmt::format("M{} {:.1f}H{}", kLeft, up.pixel(tick), kRight);
    svg += label(kLeft - 6, up.pixel(tick) + 4, fmt::format("{:g}", tick), R"(text-anchor="end")");
  }
  svg += fmt::format("<path d=\"{}\" stroke=\"#e8ebef\"/>\n", lines);
  svg += fmt::format("<path d=\"M{} {}V{}H{}\" fill=\"none\" stroke=\"#98a1ad\"/>\n", kLeft, kTop,
                     kBottom, kRight);
  svg += label((kLeft + kRight) / 2, kBottom + 35, chart.x_label, R"(text-anchor="middle")");
  return svg + label(-(kTop + kBottom) / 2, 18, chart.y_label,
                     R"svg(text-anchor="middle" transform="rotate(-90)")svg");
}

std::size_t colour_index(const Chart& chart, std::size_t index) {
  return chart.series[index].colour.value_or(index);
}

/// The attributes of a series' line.
std::string stroke(const Chart& chart, std::size_t index) {
  static constexpr std::array kDashes{"none", "5 4", "1 4"};
  std::size_t earlier = 0;
  for (std::size_t i = 0; i < index; ++i) {
    if (colour_index(chart, i) == colour_index(chart, index)) ++earlier;
  }
  return fmt::format(R"(stroke="{}" stroke-dasharray="{}" stroke-linecap="round" fill="none")",
                     colour(colour_index(chart, index)), kDashes.at(earlier % kDashes.size()));
}

std::string curve(const Chart& chart, std::size_t index, const Axis& across, const Axis& up) {
  const Series& series = chart.series[index];
  const auto point = [&](const std::vector<double>& y, std::size_t i) {
    if (i >= y.size() || !across.can_draw(series.x[i]) || !up.can_draw(y[i])) return std::string();
    return fmt::format("{:.1f},{:.1f} ", across.pixel(series.x[i]), up.pixel(y[i]));
  };
  std::string line, upper, lower;
  bool joined = false;
  for (std::size_t i = 0; i < series.x.size(); ++i) {
    const std::string here = point(series.y, i);
    // A first point is drawn to itself, so that it shows as a dot if it stays alone.
    if (!here.empty()) line += joined ? here : fmt::format("M{0}L{0}", here);
    joined = !here.empty();
    const std::string high = point(series.high, i), low = point(series.low, i);
    if (high.empty() || low.empty()) continue;
    upper += high;
    lower.insert(0, low);
  }
  std::string svg;
  if (!upper.empty()) {
    svg += fmt::format(R"(<polygon points="{}{}" fill="{}" opacity="0.15"/>)", upper, lower,
                       colour(colour_index(chart, index)));
  }
  return svg + fmt::format(R"(<path d="{}" {} stroke-width="{}" stroke-linejoin="round"/>)", line,
                           stroke(chart, index), series.x.size() > 200 ? 1 : 2);
}

}  // namespace

std::string chart_markup(const Chart& chart) {
  Axis across(chart.log_x, kLeft, kRight);
  Axis up(chart.log_y, kBottom, kTop);
  for (const Series& series : chart.series) {
    across.include(series.x);
    for (const auto* values : {&series.y, &series.low, &series.high}) up.include(*values);
  }
  across.settle(0.01);
  up.settle(0.04);

  std::string body;
  double x = kLeft, y = kLegendTop;
  for (std::size_t i = 0; i < chart.series.size(); ++i) {
    const std::string& name = chart.series[i].name;
    const double width = 38 + kLetter * static_cast<double>(name.size());
    if (x > kLeft && x + width > kWidth) {
      x = kLeft;
      y += kLegendRow;
    }
    const std::string key = fmt::format(R"(<path d="M{:.1f} {}h16" {} stroke-width="2"/>)", x,
                                        y - 4, stroke(chart, i)) +
                            label(x + 22, y, name, "");
    // In front, so that the first series is drawn last and lies on top.
    body.insert(0, fmt::format("<g class=\"series\">{}{}</g>\n", curve(chart, i, across, up), key));
    x += width;
  }
  body.insert(0, frame(chart, across, up));
  return fmt::format(R"(<svg viewBox="0 0 {} {}" role="img" aria-label="{}" font-size="12" )"
                     R"(font-family="system-ui, sans-serif" fill="#4a5565">)"
                     "\n{}</svg>",
                     kWidth, y + 12, escaped(chart.title), body);
}

}  // namespace flexplore::report
